site_name: minimaxix
docs_dir: ../docs
site_dir: ../site
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn

nav:
  - Getting started: index.md
  - Choosing a method: choosing.md
  - From fminimax or SciPy: migrating.md
  - NumPy code and simulators: black-boxes.md
  - Long runs: long-runs.md
  - Bands and complex values: bands.md
  - The worst case over tolerances: tolerances.md
  - Sums of maxima, CVaR and L1 terms: kinks.md
  - Below the peak: lexicographic.md
  - Large problems: large-problems.md
  - Many starts: multistart.md
  - jit, vmap and warm starts: transformations.md
  - Derivatives: derivatives.md
  - Plots: plots.md
  - Accuracy: accuracy.md
  - Precision and compile time: precision.md
  - Troubleshooting: troubleshooting.md
  - Glossary: glossary.md
  - API reference: api.md
  - Architecture: architecture.md
  - Methods:
      - methods/interior-point.md
      - methods/smoothing.md
      - methods/quasi-newton.md
      - methods/qp-free.md
      - methods/gradient-projection.md
      - methods/sub-feasible.md
      - methods/adaptive-ncp.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/speed.md
      - benchmarks/first_call.md
      - benchmarks/multistart.md
      - benchmarks/reliability.md
      - benchmarks/raw_data.md
      - benchmarks/fits.md
      - benchmarks/inequalities.md
      - benchmarks/bands.md
      - benchmarks/tolerances.md
      - benchmarks/kinks.md
      - benchmarks/sparse.md
      - benchmarks/smoothing.md
      - benchmarks/black_boxes.md
      - benchmarks/workers.md
      - benchmarks/adjoints.md
      - benchmarks/derivatives.md
      - benchmarks/memory.md
      - benchmarks/papers.md
      - benchmarks/methods.md

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../src]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            filters: ["!^_"]

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.min.js
