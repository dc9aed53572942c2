"""Run the benchmarks and print their tables. Each runs in a process of its own."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

NAMES = [
    "speed",
    "first_call",
    "multistart",
    "reliability",
    "raw_data",
    "fits",
    "inequalities",
    "bands",
    "tolerances",
    "kinks",
    "sparse",
    "smoothing",
    "black_boxes",
    "workers",
    "adjoints",
    "derivatives",
    "memory",
    "papers",
    "methods",
]
ROOT = Path(__file__).parents[1]
MARKER = "<!-- The tables below are written by the benchmark. -->\n"
# One BLAS thread suits every solver here best: on so few cores, more only wait for each other.
ENVIRONMENT = {"JAX_ENABLE_X64": "1", "OPENBLAS_NUM_THREADS": "1"}


def run(name):
    command = [sys.executable, "-u", "-c", f"from benchmarks.{name} import main; main()"]
    options = {"cwd": ROOT, "env": ENVIRONMENT | os.environ, "text": True}
    with subprocess.Popen(command, stdout=subprocess.PIPE, **options) as process:
        lines = [print(line, end="", flush=True) or line for line in process.stdout]
    if process.returncode:
        sys.exit(f"The benchmark {name} failed.")
    return "".join(lines)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; all by default")
    parser.add_argument("--update", action="store_true", help="write the tables to docs/benchmarks")
    flags = parser.parse_args()
    if unknown := set(flags.names) - set(NAMES):
        parser.error(f"no benchmark is called {unknown.pop()}. Choose from {', '.join(NAMES)}.")
    for name in flags.names or NAMES:
        tables = run(name)
        if flags.update:
            page = ROOT / "docs" / "benchmarks" / f"{name}.md"
            introduction = page.read_text("utf-8").partition(MARKER)[0]
            page.write_text(f"{introduction}{MARKER}\n{tables.strip()}\n", "utf-8")


if __name__ == "__main__":
    main()
