"""A system that holds no matrix: products by automatic differentiation, solves by iteration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.conjugate_gradients import conjugate_gradients
from .._linalg.products import finite, matvec, probe, vecmat
from .._model.problem import Problem
from .protocol import Form, Move, System

# Conjugate gradients find a lower bound of the energy, which rises with every step.
_ITERATIONS = 100


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MatrixFreeSystem:
    """Sizes come from one product with irregular signs: often too small, never much too large."""

    problem: Problem
    x: Array
    multipliers: Array

    is_incomplete: ClassVar[bool] = False

    @property
    def rows(self) -> Array:
        return self.problem.rows(self.x)

    @property
    def curvature(self) -> Array:
        size = jnp.maximum(jnp.abs(self.x), self.problem.typical)
        return self.hessian_product_size(size) / size

    def push(self, direction: Array) -> Array:
        return self.problem.jacobian_product(self.x, direction)

    def pull(self, multipliers: Array) -> Array:
        return self.problem.gradient(self.x, multipliers)

    def hessian_product(self, direction: Array) -> Array:
        return finite(self.problem.hessian_product(self.x, self.multipliers, direction))

    def push_size(self, sizes: Array) -> Array:
        return _probed(self.push, sizes)

    def pull_size(self, multipliers: Array) -> Array:
        return _probed(self.pull, multipliers)

    def hessian_product_size(self, sizes: Array) -> Array:
        return _probed(self.hessian_product, sizes)

    def factor(self, form: Form) -> "IterativeFactor":
        of_x = self.curvature + self.pull_size(jnp.sqrt(form.weights)) ** 2
        of_x = form.diagonal + jnp.mean(of_x) + jnp.finfo(of_x.dtype).tiny
        of_levels = form.anchors + matvec(form.ties**2, form.weights)
        return IterativeFactor(self, form, jnp.concatenate([of_x, of_levels]))


class IterativeFactor(NamedTuple):
    """It knows neither the inertia nor the pivots."""

    system: MatrixFreeSystem
    form: Form
    preconditioner: Array

    @property
    def is_definite(self) -> Array:
        return jnp.array(True)

    @property
    def errors(self) -> Array:
        return jnp.zeros(1, self.preconditioner.dtype)

    def solve(self, on_x: Array, on_levels: Array, on_rows: Array) -> Move:
        precondition = lambda residual: residual / self.preconditioner
        forces = on_x, on_levels, on_rows
        return solve_by_products(self.system, self.form, forces, precondition, _ITERATIONS)[0]


def solve_by_products(
    system: System,
    form: Form,
    forces: tuple[Array, Array, Array],
    precondition: Callable[[Array], Array],
    most: int,
    suffices: Callable[[Array, Array], Array | bool] = lambda move, right: False,
) -> tuple[Move, Array]:
    """Conjugate gradients on (x, levels). Products with A round far less than A' D A does.

    The second result is that of `conjugate_gradients`.
    """
    n = form.diagonal.size

    def rates(move: Array) -> Array:
        return system.push(move[:n]) - vecmat(move[n:], form.ties)

    def gathered(on_x: Array, on_levels: Array, on_rows: Array) -> Array:
        parts = on_x + system.pull(on_rows), on_levels - matvec(form.ties, on_rows)
        return jnp.concatenate(parts)

    def times(move: Array) -> Array:
        curving = system.hessian_product(move[:n]) + form.diagonal * move[:n]
        return gathered(curving, form.anchors * move[n:], form.weights * rates(move))

    right = gathered(*forces)
    move, left = conjugate_gradients(times, precondition, right, most, lambda d: suffices(d, right))
    return Move(move[:n], move[n:], rates(move), jnp.sum(move * right)), left


def _probed(product: Callable[[Array], Array], sizes: Array) -> Array:
    return jnp.abs(product(sizes * probe(sizes.size, sizes.dtype)))
