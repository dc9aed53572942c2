"""What interpreting and compiling cost, counted from a program and never read from a clock.

The unit of *work* is one NumPy call on a small array, which takes about a microsecond. Only the
ratios matter, and roughly.
"""

import math
from functools import cache
from weakref import WeakKeyDictionary

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from ..walker import as_scan, needed_equations, shape_of

# NumPy reads or writes this many elements for a unit of work.
_ELEMENTS = 2000
# These return a view, whatever the size of the array.
_VIEWS = frozenset({"reshape", "squeeze", "transpose", "rev", "slice", "split", "dynamic_slice"})
# These compute an address for each element of their last input, which costs this factor more.
_INDEXED = dict.fromkeys(("gather", "scatter", "scatter-add", "scatter-mul", "sort", "top_k"), 10)
# NumPy stores every intermediate array. Ten of this size take about as much memory as compiling.
_LARGEST = 2**22
# A solve that goes well takes about this many steps.
_USUAL_STEPS = 15
# The work of calling anything that JAX has compiled.
DISPATCH = 30
# Compiling costs this much for a program, and this much more for each of its equations.
_FOR_A_PROGRAM, _FOR_AN_EQUATION = 30_000, 1000
# Interpreting may cost this share of compiling, so a solve takes at most 1.5 times as long for it,
_SHARE = 0.5
# and for a whole program, which may well be run again, never more than a few seconds.
_MOST = 3_000_000

_sizes: WeakKeyDictionary[Jaxpr, int] = WeakKeyDictionary()


def work_of(eqn: JaxprEqn) -> float:
    """The work of interpreting one equation that has no inner jaxpr."""
    name = eqn.primitive.name
    if name in _VIEWS:
        return 1
    read, made = ([math.prod(shape_of(a)) for a in atoms] for atoms in (eqn.invars, eqn.outvars))
    if max(made, default=0) > _LARGEST:
        return _MOST
    elements = sum(made) + (read[-1] if name in _INDEXED else sum(read))
    return _INDEXED.get(name, 1) * (1 + elements / _ELEMENTS)


def allowance(*jaxprs: Jaxpr, most: float = _MOST) -> float:
    """The work after which these jaxprs are better compiled.

    How much work is still to come is unknown. This is the ski rental problem: buying once the rent
    has reached a share of the price bounds the loss.
    """
    return min(_SHARE * (_FOR_A_PROGRAM + _FOR_AN_EQUATION * sum(map(_size, jaxprs))), most)


def estimated_work(jaxpr: Jaxpr, runs: int = 1) -> float:
    """The work of so many runs, if each `cond` goes its cheapest way.

    The outermost `while` of a single run counts as the solver's loop, and any other as one step.
    """

    @cache
    def of_jaxpr(jaxpr: Jaxpr, runs: int) -> float:
        return sum(of_equation(eqn, runs) for eqn, _ in needed_equations(jaxpr))

    def of_equation(eqn: JaxprEqn, runs: int) -> float:
        name = eqn.primitive.name
        if (scan := as_scan(eqn)) is not None:  # a long one is compiled by itself
            body = scan.body.jaxpr
            return min(of_jaxpr(body, runs * len(scan.steps)), allowance(body) / _SHARE)
        rounds = _USUAL_STEPS if name == "while" and runs == 1 else runs
        inner = [of_jaxpr(jaxpr, rounds) for jaxpr in jaxprs_in_params(eqn.params)]
        if not inner or name in _INDEXED:
            return runs * work_of(eqn)
        return min(inner) if name == "cond" else sum(inner)

    return of_jaxpr(jaxpr, runs)


def _size(jaxpr: Jaxpr) -> int:
    """The number of equations, at any depth."""
    if jaxpr not in _sizes:
        inner = (inner for eqn in jaxpr.eqns for inner in jaxprs_in_params(eqn.params))
        _sizes[jaxpr] = len(jaxpr.eqns) + sum(map(_size, inner))
    return _sizes[jaxpr]
