"""The file that keeps a black box's evaluations. docs/long-runs.md describes its format."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._host import Floats
from ..._tracing.program import Layout
from ..complex import Flags
from .results import Result

_APPLICATION, VERSION = int.from_bytes(b"mmxL"), 1
_PATIENCE = 600  # seconds to wait while another process writes, or a reader holds the file
_STORED = np.dtype("<f8")
_TABLES = (
    "CREATE TABLE functions (name TEXT PRIMARY KEY)",
    "CREATE TABLE shapes (variables TEXT NOT NULL, outputs TEXT NOT NULL)",
    "CREATE TABLE evaluations (key BLOB PRIMARY KEY, x BLOB NOT NULL, t BLOB NOT NULL,"
    " args TEXT NOT NULL, outputs BLOB, jacobian BLOB)",
)
# The first result for a point stands, so that all who share a log go the same way.
_WRITE = (
    "INSERT INTO evaluations VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (key) DO UPDATE SET"
    " outputs = coalesce(outputs, excluded.outputs),"
    " jacobian = coalesce(jacobian, excluded.jacobian)"
)
_KNOWS = "SELECT name FROM functions WHERE name = ?"
_READ = "SELECT outputs, jacobian FROM evaluations WHERE key = ?"


class Entry(NamedTuple):
    """Where a black box is called."""

    key: bytes
    x: Floats
    t: Floats  # empty outside a band
    args: str


class Log:
    """Each operation is a transaction on a connection of its own, so any thread may use it."""

    def __init__(self, path: Path, function: str, variables: Layout):
        self.path, self._function, self._n = path, function, variables.size
        self._variables = json.dumps(variables.shapes)

    def outputs(self) -> tuple[Layout, Flags | None] | None:
        """The layout and the complex leaves of the values, unless a call has to show them."""
        with self._transaction() as connection:
            stored = self._stored_outputs(connection)
            if stored is None or not connection.execute(_KNOWS, (self._function,)).fetchone():
                return None
        described = json.loads(stored)
        if described["tree"] is None:
            return None
        tree = _rebuilt(described["tree"], (np.empty(shape) for shape in described["shapes"]))
        return Layout.of(tree), tuple(described["complex"]) if any(described["complex"]) else None

    def agree(self, output: Layout, flags: Flags | None) -> None:
        """Make the log if it is new, and otherwise check that it has these outputs."""
        own = _described(output, flags)
        with self._transaction("IMMEDIATE") as connection:
            if (stored := self._stored_outputs(connection)) is None:
                connection.execute(f"PRAGMA application_id = {_APPLICATION}")
                connection.execute(f"PRAGMA user_version = {VERSION}")
                for table in _TABLES:
                    connection.execute(table)
                connection.execute("INSERT INTO shapes VALUES (?, ?)", (self._variables, own))
            elif stored != own:
                shapes = [json.loads(text)["shapes"] for text in (stored, own)]
                told = (stored, own) if shapes[0] == shapes[1] else shapes
                raise self._of_another_problem("values", *told)
            connection.execute("INSERT OR IGNORE INTO functions VALUES (?)", (self._function,))

    def read(self, key: bytes) -> Result:
        with self._transaction() as connection:
            return self._result(connection.execute(_READ, (key,)).fetchone())

    def write(self, entry: Entry, result: Result) -> Result:
        """Return once it is on disk, with what the log then holds for this point."""
        row = entry.key, _blob(entry.x), _blob(entry.t), entry.args, *map(_blob, result)
        with self._transaction("IMMEDIATE") as connection:
            connection.execute(_WRITE, row)
            return self._result(connection.execute(_READ, (entry.key,)).fetchone())

    def _of_another_problem(self, what: str, stored: Any, own: Any) -> ValueError:
        return self._refusal(
            f"is of another problem: its {what} have the shapes {stored}, not {own}"
        )

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"The log {self.path} {reason}. It is unchanged. Give log another path.")

    def _result(self, row: Any) -> Result:
        values, jacobian = (b if b is None else np.frombuffer(b, _STORED) for b in row or Result())
        return Result(values, jacobian if jacobian is None else jacobian.reshape(-1, self._n))

    def _stored_outputs(self, connection: sqlite3.Connection) -> str | None:
        """`None` for an empty file, as a process leaves it that is killed at its first write."""
        one = lambda query: connection.execute(query).fetchone()[0]
        if not (application := one("PRAGMA application_id")) and not one("PRAGMA schema_version"):
            return None
        if application != _APPLICATION:
            raise self._refusal("is a database of another program")
        if (version := one("PRAGMA user_version")) != VERSION:
            raise self._refusal(f"has the format {version}, which needs a newer minimaxix")
        variables, outputs = connection.execute("SELECT * FROM shapes").fetchone()
        if variables != self._variables:
            raise self._of_another_problem("variables", variables, self._variables)
        return str(outputs)

    @contextmanager
    def _transaction(self, kind: str = "DEFERRED") -> Iterator[sqlite3.Connection]:
        try:
            if self.path.is_file() and self.path.stat().st_size == 1:  # SQLite would overwrite it
                raise sqlite3.DatabaseError("file is not a database")
            with closing(
                sqlite3.connect(self.path, timeout=_PATIENCE, isolation_level=None)
            ) as connection:
                connection.execute("PRAGMA synchronous = FULL")
                connection.execute(f"BEGIN {kind}")
                yield connection
                connection.execute("COMMIT")
        except sqlite3.OperationalError as error:
            raise OSError(
                f"The log {self.path} cannot be read or written ({error}). What it holds is safe."
                " Check that its folder exists, may be written, and has room; then run again."
            ) from error
        except sqlite3.DatabaseError as error:
            raise self._refusal(f"is no log of evaluations, or is damaged ({error})") from error


def _blob(array: Floats | None) -> bytes | None:
    return None if array is None else np.asarray(array, _STORED).tobytes()


def _described(output: Layout, flags: Flags | None) -> str:
    try:
        tree = _outline(output.zeros())
    except TypeError:  # only a call can then show the classes
        tree = None
    is_complex = [bool(flag) for flag in flags or [False] * len(output.shapes)]
    return json.dumps({"shapes": output.shapes, "complex": is_complex, "tree": tree})


def _outline(tree: Any) -> Any:
    """Lists, tuples and dicts around the leaves, as JSON."""
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [*map(_outline, tree)]}
    if type(tree) is dict and all(type(key) in (str, int, float) for key in tree):
        return {"dict": [[key, _outline(tree[key])] for key in sorted(tree)]}
    if tree is None or isinstance(tree, np.ndarray):
        return "none" if tree is None else "leaf"
    raise TypeError


def _rebuilt(outline: Any, leaves: Iterator[Any]) -> Any:
    if isinstance(outline, str):
        return next(leaves) if outline == "leaf" else None
    ((kind, members),) = outline.items()
    if kind == "dict":
        return {key: _rebuilt(member, leaves) for key, member in members}
    return (list if kind == "list" else tuple)(_rebuilt(member, leaves) for member in members)
