"""The layers of docs/architecture.md, and what importing the package does."""

import ast
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "src" / "minimaxix"


def depths():
    """Each top-level module's row in the table of layers."""
    table = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("\n## ")[0]
    cells = [line.split("|")[2] for line in table.splitlines() if line.startswith("|")]
    return {name: row for row, cell in enumerate(cells) for name in re.findall(r"`(\w+)`", cell)}


def imported(path):
    """The top-level entries of the package that a file imports. "" is the package as a whole."""
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        else:
            continue
        for first, _, rest in (name.partition(".") for name in names):
            if first == PACKAGE.name:
                yield rest.partition(".")[0]


def entry_of(path):
    return path.relative_to(PACKAGE).with_suffix("").parts[0]


def test_the_table_lists_the_whole_package():
    assert set(map(entry_of, PACKAGE.rglob("*.py"))) - {"__init__"} == depths().keys()


def test_each_layer_imports_only_from_those_below():
    depth, checked = depths(), 0
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = entry_of(path)
        # The command line uses the package as a user does.
        for name in set(imported(path)) - {own, "" if own == "__main__" else own}:
            assert depth.get(name, -1) > depth[own], f"{path} imports {name or PACKAGE.name}"
            checked += 1
    assert checked > 50


def test_importing_changes_no_setting_and_loads_no_extra():
    program = """
import sys, jax
before = dict(jax.config.values)
import minimaxix
assert before.items() <= jax.config.values.items()
assert not {"matplotlib", "tqdm"} & sys.modules.keys()
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
