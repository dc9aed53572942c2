"""What the step, the check and the derivative rule ask of a linearised problem.

Besides x, the unknowns hold one or two *levels*, such as the epigraph variable t of `f_i <= t`.
With A = [J, -ties'] the Jacobian of the rows less their levels, all three solve with

    K = H + diag(diagonal, anchors) + A' diag(weights) A.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np
from jax import Array

from .._model.problem import Problem
from .patterns import Patterns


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

    def hessian_product(self, direction: Array) -> Array:
        """`H @ direction`."""

    def hessian_product_size(self, sizes: Array) -> Array:
        """`abs(H) @ sizes`, or an estimate of it."""

    def factor(self, form: Form) -> Factor: ...


# From a problem, a point and multipliers.
Linearise = Callable[[Problem, Array, Array], System]


class SparseFactor(Protocol):
    """A factor of K without its border, as a pytree. For a dense variable it holds only a pivot."""

    @property
    def is_valid(self) -> Array:
        """Whether the matrix is positive definite."""

    def solve(self, vector: Array) -> Array: ...


class Factoriser(Protocol):
    """A plan to factor the matrices of one pattern. `choice.FACTORISERS` lists the kinds."""

    name: ClassVar[str]
    is_on_host: ClassVar[bool]  # whether it calls back to Python

    @classmethod
    def plan(cls, patterns: Patterns) -> Self | None:
        """The plan for `patterns.coupling`, or `None` if this kind does not suit it."""

    @property
    def size(self) -> int:
        """How many entries it stores."""

    @property
    def operations(self) -> float:
        """The cost of one factorisation. The cheapest plan wins."""

    @property
    def terms(self) -> int:
        """The most terms in the sum for a pivot, which sets its rounding."""

    def describe(self) -> str: ...

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where it stores these entries. An entry and its transpose share a place."""

    def factor(self, entries: Array, diagonal: Array, dense_rows: Array) -> SparseFactor:
        """Factor the stored matrix plus `diag(diagonal) + dense_rows' dense_rows`."""
