"""The walk through a program, which gives each equation to its rule."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import jax
from jax.extend.core import JaxprEqn
from scipy import sparse

from ..walker import (
    Closed,
    as_branches,
    as_closed,
    as_evaluation,
    as_linear_solve,
    as_scan,
    interpret,
    shape_of,
)
from .arithmetic import RULES, Rule
from .coefficients import without_sets
from .facts import Facts, Readings
from .moves import MOVES, SCATTERS, moved, scattered
from .scans import through_scan
from .sets import Algebra, Sets, TooDenseError, stacked

_RULES: dict[str, Rule] = RULES | dict.fromkeys(MOVES, moved) | dict.fromkeys(SCATTERS, scattered)
# An operation may handle as many members as take a fraction of a second, or this many a variable.
_QUICK_MEMBERS, _MEMBERS_FOR_EACH = 15_000_000, 64


def pattern_of(
    traced: Any, constants: Sequence[Any], readings: Readings, longest: int
) -> list[Sets]:
    """For each output of a closed jaxpr, the entries of its last input on which it depends.

    Its first inputs are the `constants`, of which `readings` records what is read. Any others may
    have any value. Sets of a mean length above `longest` raise `TooDenseError`.
    """
    closed = as_closed(traced)
    assert closed is not None
    *others, (width,) = map(shape_of, closed.jaxpr.invars[len(constants) :])
    seed = Facts((width,), sets=sparse.eye_array(width, dtype=bool, format="csr"))
    inputs = [*map(readings.facts, range(len(constants)), constants), *map(Facts, others), seed]
    walk = _Walk(Algebra(width, longest, max(_QUICK_MEMBERS, _MEMBERS_FOR_EACH * width)))
    with jax.ensure_compile_time_eval():
        return list(map(walk.algebra.of, walk.run(closed, inputs)))


class _Walk(NamedTuple):
    algebra: Algebra

    def run(self, closed: Closed, inputs: Sequence[Facts]) -> list[Facts]:
        given = [*map(Facts.built_in, closed.constants), *inputs]
        return interpret(closed.jaxpr, given, self._apply, lambda atom: Facts.built_in(atom.val))

    def _apply(self, eqn: JaxprEqn, inputs: list[Facts]) -> list[Facts]:
        try:
            return self._by_rule(eqn, inputs)
        except TooDenseError:
            raise
        except Exception:  # no rule, or parameters that the rule does not know
            return self._as_dense(eqn, inputs)

    def _by_rule(self, eqn: JaxprEqn, inputs: list[Facts]) -> list[Facts]:
        if (body := as_evaluation(eqn)) is not None:
            return self.run(body, inputs)
        if (scan := as_scan(eqn)) is not None:
            return through_scan(lambda algebra: _Walk(algebra).run, self.algebra, eqn, scan, inputs)
        if (branches := as_branches(eqn)) is not None:
            return self._either(branches, inputs)
        if all(facts.sets is None for facts in inputs):
            return without_sets(eqn, inputs)
        if eqn.primitive.name == "device_put":
            return inputs
        if (solve := as_linear_solve(eqn)) is not None:
            return self.run(solve[0], [inputs[index] for index in solve[1]])
        found = _RULES[eqn.primitive.name](self.algebra, eqn, inputs)
        return [Facts(shape_of(var), sets=s) for var, s in zip(eqn.outvars, found, strict=True)]

    def _either(self, branches: list[Closed], inputs: list[Facts]) -> list[Facts]:
        def united(*each: Facts) -> Facts:
            found = [facts.sets for facts in each if facts.sets is not None]
            return Facts(each[0].shape, sets=reduce(add, found) if found else None)

        return list(map(united, *(self.run(branch, inputs[1:]) for branch in branches)))

    def _as_dense(self, eqn: JaxprEqn, inputs: list[Facts]) -> list[Facts]:
        """Every output depends on all that any input does."""
        found, shapes = [f.sets for f in inputs if f.sets is not None], map(shape_of, eqn.outvars)
        if not found:
            return list(map(Facts, shapes))
        whole = stacked(found)
        table = self.algebra.pooled(whole, whole.shape[:1], [0])[0]
        return [Facts(shape, sets=self.algebra.spread(table, (), shape)) for shape in shapes]
