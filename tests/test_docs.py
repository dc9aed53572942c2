"""The examples in the README, the manual and the docstrings run as they stand."""

import doctest
import importlib
import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def containing(paths, text):
    return sorted(str(p.relative_to(ROOT)) for p in paths if text in p.read_text("utf-8"))


@pytest.fixture(autouse=True)
def as_a_user(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    jax.config.update("jax_enable_x64", False)  # a page that needs it has to say so
    with jax.numpy_rank_promotion("allow"):
        yield
    jax.config.update("jax_enable_x64", True)


MANUAL = containing(ROOT.glob("docs/**/*.md"), "```python")


@pytest.mark.parametrize("page", ["README.md", *MANUAL])
def test_page(page):
    examples = EXAMPLE.findall((ROOT / page).read_text("utf-8"))
    assert examples
    exec(compile("\n".join(examples), page, "exec"), {"__name__": __name__})


@pytest.mark.parametrize("file", containing(ROOT.glob("src/**/*.py"), ">>> "))
def test_docstrings(file):
    name = ".".join(Path(file).with_suffix("").parts[1:]).removesuffix(".__init__")
    results = doctest.testmod(importlib.import_module(name))
    assert results.attempted
    assert not results.failed
