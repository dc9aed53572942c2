"""How near a solve comes to the machine's limit: the arithmetic that it does, and the peak rate."""

import math

import jax
import numpy as np

from minimaxix._api.cache import uncached
from minimaxix._api.solve import solve_plainly
from minimaxix._api.task import prepare
from minimaxix._tracing.interpreter.machine import Machine
from minimaxix._tracing.program import Layout
from minimaxix._tracing.walker import Closed

from .tables import fastest, print_table

# Each counts as one operation for each number, also a cosine, which takes some tens.
_ELEMENTWISE = (
    "add add_any sub mul div max min abs neg sqrt rsqrt square integer_pow pow polynomial"
)
_ELEMENTWISE += " exp log log1p sin cos"
_REDUCTIONS = "reduce_sum reduce_max reduce_min argmax argmin"
_ORDER = 2000  # of the matrices that measure the peak


def _operations(eqn):
    name, shapes = eqn.primitive.name, [getattr(a.aval, "shape", ()) for a in eqn.invars]
    if not shapes or eqn.invars[0].aval.dtype != np.float64:
        return 0
    first, made = math.prod(shapes[0]), math.prod(eqn.outvars[0].aval.shape)
    if name == "dot_general":
        return 2 * made * math.prod(shapes[0][k] for k in eqn.params["dimension_numbers"][0][0])
    if name in ("cholesky", "triangular_solve"):
        return made * shapes[0][-1] / (3 if name == "cholesky" else 1)
    return first * (name in _REDUCTIONS.split()) + made * (name in _ELEMENTWISE.split())


class _Counter(Machine):
    def _operation(self, eqn):
        return super()._operation(eqn)[0], _operations(eqn)


def count(fun, starts, **options):
    """The mean floating-point operations of a solve, as the interpreter runs its program."""
    task = prepare(fun, Layout.of(starts[0]), np.dtype(float), **options)
    traced = uncached(solve_plainly, np.float64).compiled.trace(task, starts[0], None).jaxpr
    counter = _Counter(may_compile=False)
    for x0 in starts:
        counter.run(Closed(traced.jaxpr, traced.consts), jax.tree.leaves((task, x0)))
    return counter.work / len(starts)


def print_shares(solves):
    """From the name of a solve to its operations and its seconds."""
    matrix = jax.device_put(np.random.default_rng(0).normal(size=(_ORDER, _ORDER)))
    peak = 2 * _ORDER**3 / fastest(jax.jit(lambda a: a @ a), matrix, budget=2)[1]
    rows = [
        [name, f"{done:.2g}", f"{done / seconds / 1e9:.2g}", f"{done / seconds / peak:.0%}"]
        for name, (done, seconds) in solves.items()
    ]
    title = f"Against the peak of {peak / 1e9:.0f} GFLOP/s"
    print_table(title, ["solve", "operations", "GFLOP/s", "share of the peak"], rows)
