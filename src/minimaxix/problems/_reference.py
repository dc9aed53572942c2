"""The record that describes a problem, and helpers for writing one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

Function = Callable[[Any], Array]
Vector = NDArray[np.float64]
Start = Any  # one value for every coordinate, a pattern to repeat, or a function of n


@dataclass(frozen=True, eq=False)  # array fields have no single truth value to compare by
class ReferenceProblem:
    """Minimise `max(fun(x))` subject to `ineq(x) <= 0`, `eq(x) == 0` and `bounds`.

    Solve one with `mx.solve(problem.fun, problem.x0, **problem.options)`.

    Attributes:
        name: The name that `get` takes.
        fun: Maps x to the vector of components, in the precision of x.
        x0: The start.
        optimum: The best value known, on which SLSQP and IPOPT agree or which has a closed
            form; `None` at a size with neither. A nonconvex problem may have other local minima.
        source: The publication that the problem comes from.
        ineq: Maps x to a vector that must be at most zero.
        eq: Maps x to a vector that must be zero.
        bounds: `(lower, upper)`, each shaped like `x0`. Infinite entries are free.
        absolute: Whether the objective is `max(abs(fun(x)))`.
    """

    name: str
    fun: Function
    x0: Vector
    optimum: float | None
    source: str
    ineq: Function | None = None
    eq: Function | None = None
    bounds: tuple[Vector, Vector] | None = None
    absolute: bool = False

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments that pass this problem's constraints to `mx.solve`."""
        return {"ineq": self.ineq, "eq": self.eq, "bounds": self.bounds, "absolute": self.absolute}


class Family(NamedTuple):
    """A problem before its size and start are chosen.

    Attributes:
        optimum: A number, or a function of the size.
        n: The usual size, if it is not that of `start`.
        min_n: The least size, or `None` if the size is fixed.
    """

    source: str
    fun: Function
    start: Start
    optimum: float | Callable[[int], float | None]
    ineq: Function | None = None
    n: int | None = None
    min_n: int | None = None
    eq: Function | None = None
    bounds: tuple[ArrayLike, ArrayLike] | None = None
    absolute: bool = False

    def build(self, name: str, n: int | None = None, start: Start = None) -> ReferenceProblem:
        """With arrays of its own, so that a caller who edits them changes only their copy."""
        n, start = n or self.n or len(self.start), self.start if start is None else start
        vector = lambda values: np.resize(np.array(values, np.float64), n)
        x0 = vector(start(n) if callable(start) else start)
        optimum = self.optimum(n) if callable(self.optimum) else self.optimum
        bounds = self.bounds and (vector(self.bounds[0]), vector(self.bounds[1]))
        options = self.ineq, self.eq, bounds, self.absolute
        return ReferenceProblem(name, self.fun, x0, optimum, self.source, *options)


def like(x: Array, data: ArrayLike) -> Array:
    """`data` in the precision of `x`, so that a constant never widens a float32 result."""
    return jnp.asarray(data, jnp.result_type(x, float))


def penalised(f: Array, g: Array, weight: float) -> Array:
    """The components f and f + weight g_j: the exact penalty form of min f subject to g <= 0."""
    return f + weight * jnp.pad(g, (1, 0))
