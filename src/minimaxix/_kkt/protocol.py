"""What the step, the check and the derivative rule ask of a linearised problem.

Besides x, the unknowns hold one or two *levels*, such as the epigraph variable t of `f_i <= t`.
With A = [J, -ties'] the Jacobian of the rows less their levels, all three solve with

    K = H + diag(diagonal, anchors) + A' diag(weights) A.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from jax import Array

from .._model.problem import Problem


class Form(NamedTuple):
    """The terms of K that are not derivatives."""

    weights: Array  # for each row, at least zero
    ties: Array  # for each level, the factor with which it bounds each row; one level to a row
    anchors: Array  # for each level
    diagonal: Array  # for each variable
    is_strict: Array | bool = False  # whether the energy matters, and must not come out too low


class Move(NamedTuple):
    """The solution d of K d = b."""

    x: Array
    levels: Array
    rows: Array  # A d, at least where a row has weight
    energy: Array  # d'K d


class Factor(Protocol):
    """A factorisation of K, as a pytree."""

    @property
    def is_definite(self) -> Array:
        """Whether K is positive definite. If not, nothing else here means anything."""

    @property
    def errors(self) -> Array:
        """The relative rounding errors of the pivots, where known. From 1/2, one is lost."""

    def solve(self, on_x: Array, on_levels: Array, on_rows: Array) -> Move:
        """Solve for the right-hand side `(on_x, on_levels) + A' on_rows`."""


class Jacobian(Protocol):
    """Products with the Jacobian J of the rows."""

    def push(self, direction: Array) -> Array:
        """`J @ direction`."""

    def pull(self, multipliers: Array) -> Array:
        """`multipliers @ J`."""

    def push_size(self, sizes: Array) -> Array:
        """`abs(J) @ sizes`, or an estimate of it."""

    def pull_size(self, multipliers: Array) -> Array:
        """`multipliers @ abs(J)`, or an estimate of it."""


class System(Jacobian, Protocol):
    """The rows at a point, with J and the Hessian H of the Lagrangian there."""

    @property
    def rows(self) -> Array: ...

    @property
    def curvature(self) -> Array:
        """The diagonal of H, or an estimate of it."""

    @property
    def is_incomplete(self) -> Array | bool:
        """Whether J or H has entries that this kind of system cannot hold."""

    def bend(self, direction: Array) -> Array:
        """`H @ direction`."""

    def bend_size(self, sizes: Array) -> Array:
        """`abs(H) @ sizes`, or an estimate of it."""

    def factor(self, form: Form) -> Factor: ...


# From a problem, a point and multipliers.
Linearise = Callable[[Problem, Array, Array], System]
