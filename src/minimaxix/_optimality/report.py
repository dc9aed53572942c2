"""What a method tells the loop after each step."""

from dataclasses import dataclass
from typing import Protocol

import jax.numpy as jnp
from jax import Array

from .._linalg.products import matvec, probe, vecmat
from .._model.evaluations import Evaluations
from .._model.problem import Problem

_ONCE = Evaluations(values=1, jacobians=1)


class Jacobian(Protocol):
    """The three products with the Jacobian J of the rows that the KKT check needs."""

    def pull(self, multipliers: Array) -> Array:
        """`multipliers @ J`."""

    def pull_size(self, multipliers: Array) -> Array:
        """`multipliers @ abs(J)`, or an estimate of it."""

    def push_size(self, sizes: Array) -> Array:
        """`abs(J) @ sizes`, or an estimate of it."""


@dataclass(frozen=True)
class DenseJacobian:
    matrix: Array

    def pull(self, multipliers: Array) -> Array:
        return vecmat(multipliers, self.matrix)

    def pull_size(self, multipliers: Array) -> Array:
        return vecmat(multipliers, jnp.abs(self.matrix))

    def push_size(self, sizes: Array) -> Array:
        return matvec(jnp.abs(self.matrix), sizes)


@dataclass(frozen=True)
class ProbedJacobian:
    """Products by automatic differentiation; sizes from one product with irregular signs.

    A size can come out far too small, which makes the check stricter, but never much too large.
    """

    problem: Problem
    x: Array

    def pull(self, multipliers: Array) -> Array:
        return self.problem.gradient(self.x, multipliers)

    def pull_size(self, multipliers: Array) -> Array:
        return jnp.abs(self.pull(multipliers * probe(multipliers.size, self.x.dtype)))

    def push_size(self, sizes: Array) -> Array:
        direction = sizes * probe(sizes.size, self.x.dtype)
        return jnp.abs(self.problem.jacobian_product(self.x, direction))


@dataclass(frozen=True)
class Report:
    """The point at which a step began, and what the step learnt about it.

    Attributes:
        x: The point.
        rows: `problem.rows(x)`.
        multipliers: An estimate for each row. The check clips wrong signs, makes the components'
            weights sum to 1, and works out the multipliers of the bounds.
        jacobian: The Jacobian at x, if the step had it.
        curvature: The diagonal of the exact Hessian of the Lagrangian at x, if the step had it.
        stalled: The method cannot go on from x.
        infeasible: x locally minimises the violation.
        saddle: The step is leaving x along negative curvature, so x is no solution.
        too_narrow: The functions couple variables beyond the method's bandwidth, so nothing else
            in this report can be trusted.
        chosen: If the report covers only some components, their indices.
        highest: In that case, the highest of all the components.
        evaluations: What the step evaluated; by default the values and their derivatives, once.
    """

    x: Array
    rows: Array
    multipliers: Array
    jacobian: Array | Jacobian | None = None
    curvature: Array | None = None
    stalled: Array | bool = False
    infeasible: Array | bool = False
    saddle: Array | bool = False
    too_narrow: Array | bool = False
    chosen: Array | None = None
    highest: Array | None = None
    evaluations: Evaluations = _ONCE
