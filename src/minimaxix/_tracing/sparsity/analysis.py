"""The walk through a program, which gives each equation to its rule."""

from collections import deque
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial, reduce
from operator import add
from typing import Any, TypeVar

import jax
from jax.extend.core import JaxprEqn
from scipy import sparse

from .. import walker
from ..program import Program
from ..walker import Closed, shape_of
from .arithmetic import RULES, Rule
from .check import is_refuted
from .coefficients import without_sets
from .info import ArrayInfo, Readings
from .moves import MOVES, SCATTERS, moved, scattered
from .scans import through_scan
from .sets import Algebra, Sets, TooDenseError, stacked

_RULES: dict[str, Rule] = RULES | dict.fromkeys(MOVES, moved) | dict.fromkeys(SCATTERS, scattered)
# Limits on the members of all sets of one operation: what takes a fraction of a second, or this
# many for each variable if that is more.
_QUICK_MEMBERS, _MEMBERS_FOR_EACH = 15_000_000, 64
# As many results are kept as compiled solvers, each for a few sets of index arrays.
_PROBLEMS, _VARIANTS = 32, 4

T = TypeVar("T")


def remembered(
    find: Callable[[Readings], T], programs: Sequence[Program], constants: list[Any], *key: Hashable
) -> T:
    """`find(readings)`, or an earlier result if what that read of the constants is the same."""
    is_reusable = all(program.is_reusable for program in programs)
    known = _known(*programs, *key) if is_reusable else deque()
    for readings, result in list(known):
        if readings.hold_for(constants):
            return result
    result = find(readings := Readings(constants))
    known.appendleft((readings, result))
    return result


@lru_cache(_PROBLEMS)
def _known(*key: Hashable) -> deque[tuple[Readings, Any]]:
    return deque(maxlen=_VARIANTS)


def pattern_of(
    traced: Any, constants: Sequence[Any], readings: Readings, longest: int
) -> list[Sets]:
    """For each output of a closed jaxpr, the entries of its last input on which it depends.

    Its first inputs are the `constants`, of which `readings` records what is read. Any others may
    have any value. Sets of a mean length above `longest` raise `TooDenseError`, and so do
    sets that a trial of the program refutes.
    """
    closed = Closed(traced.jaxpr, traced.consts)
    *others, (width,) = map(shape_of, closed.arguments[len(constants) :])
    seed = ArrayInfo((width,), sets=sparse.eye_array(width, dtype=bool, format="csr"))
    inputs = [*map(readings.info, range(len(constants)), constants), *map(ArrayInfo, others), seed]
    algebra = Algebra(width, longest, max(_QUICK_MEMBERS, _MEMBERS_FOR_EACH * width))
    with jax.ensure_compile_time_eval():
        patterns = list(map(algebra.of, _run(algebra, closed, inputs)))
        if is_refuted(closed, constants, patterns):
            raise TooDenseError
    return patterns


def _run(algebra: Algebra, closed: Closed, inputs: Sequence[ArrayInfo]) -> list[ArrayInfo]:
    given, apply = [*map(ArrayInfo.of_literal, closed.constants), *inputs], partial(_apply, algebra)
    return walker.interpret(closed.jaxpr, given, apply, lambda atom: ArrayInfo.of_literal(atom.val))


def _apply(algebra: Algebra, eqn: JaxprEqn, inputs: list[ArrayInfo]) -> list[ArrayInfo]:
    try:
        return _by_rule(algebra, eqn, inputs)
    except TooDenseError:
        raise
    except Exception:  # no rule, or unknown parameters: every output depends on every input
        found, shapes = [f.sets for f in inputs if f.sets is not None], map(shape_of, eqn.outvars)
        if not found:
            return list(map(ArrayInfo, shapes))
        if walker.takes_reference(eqn):  # what it writes there is among none of its outputs
            raise TooDenseError from None
        whole = stacked(found)
        union = algebra.union_along(whole, whole.shape[:1], [0])[0]
        return [ArrayInfo(shape, sets=algebra.broadcast(union, (), shape)) for shape in shapes]


def _by_rule(algebra: Algebra, eqn: JaxprEqn, inputs: list[ArrayInfo]) -> list[ArrayInfo]:
    if (body := walker.as_evaluation(eqn)) is not None:
        return _run(algebra, body, inputs)
    if (scan := walker.as_scan(eqn)) is not None:
        return through_scan(_run, algebra, eqn, scan, inputs)
    if (branches := walker.as_branches(eqn)) is not None:
        return list(map(_any_of, *(_run(algebra, branch, inputs[1:]) for branch in branches)))
    if all(info.sets is None for info in inputs):
        return without_sets(eqn, inputs)
    if eqn.primitive.name == "device_put":
        return inputs
    if (solve := walker.as_linear_solve(eqn)) is not None:
        return _run(algebra, solve[0], [inputs[index] for index in solve[1]])
    found = _RULES[eqn.primitive.name](algebra, eqn, inputs)
    return [ArrayInfo(shape_of(var), sets=s) for var, s in zip(eqn.outvars, found, strict=True)]


def _any_of(*branches: ArrayInfo) -> ArrayInfo:
    found = [info.sets for info in branches if info.sets is not None]
    return ArrayInfo(branches[0].shape, sets=reduce(add, found) if found else None)
