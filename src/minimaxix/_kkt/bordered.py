"""K for a sparse problem: a sparse factor of its inner part, and a border.

The border holds the levels and any dense variables. Eliminating them first would fill the matrix,
so they come last. K is positive definite if and only if both the inner part and the small Schur
complement of the border are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import staging
from .._linalg.cholesky import UNROLLED_ORDER, inverse_factor
from .._linalg.products import matvec, vecmat
from .matrix_free import solve_by_products
from .protocol import Form, Move, SparseFactor, System

# Conjugate gradients that win back what the rounding allowance took. More seldom save a step.
_REFINEMENTS = 20
# They are spared where that allowance has less than this share in the energy of the solution.
_UNNOTICED = 1e-4
# The Schur complement gets its rounding on its diagonal, so that a semidefinite one has a factor.
_SCHUR_ROUNDINGS = 8


class BorderedFactor(NamedTuple):
    """A factorisation of K plus its rounding, and what it takes to iterate towards K itself."""

    inner: SparseFactor
    responses: Array  # for each unknown of the border, how x follows a unit rise in it
    of_border: Array  # the inverse factor of the Schur complement
    system: System
    form: Form
    rounding: Array
    border: Any

    @classmethod
    def of(
        cls,
        system: System,
        form: Form,
        sizes: Array,
        factor_with: Callable[[Array], SparseFactor],
        border: Any,
    ) -> "BorderedFactor":
        """Factor K, given the factor of its sparse terms and dense rows plus any diagonal.

        `sizes` are those of the sparse terms' diagonal, times the number of terms in a pivot. The
        dense rows need no allowance for rounding, because they are never squared.
        """
        eps, n = float(jnp.finfo(sizes.dtype).eps), sizes.size
        rounding = 2 * eps * sizes
        added = form.diagonal + rounding + jnp.finfo(sizes.dtype).tiny ** 0.5
        inner = factor_with(added)
        ties = jnp.pad(form.ties, ((0, len(border)), (0, 0)))
        own = jnp.concatenate([jnp.full(len(form.ties), n), jnp.asarray(border, int)])

        def response(given: tuple[Array, Array]) -> Array:
            if not len(border):
                return inner.solve(system.pull(form.weights * given[0]))
            unit = (jnp.arange(n) == given[1]).astype(sizes.dtype)
            force = system.pull(
                form.weights * (given[0] - system.push(unit))
            ) - system.hessian_product(unit)
            return unit + inner.solve(force.at[border].set(0))

        def of_border() -> tuple[Array, Array]:
            responses = staging.map_loop(response, (ties, own))
            # The Schur complement is the energy that is left once x has followed the border. As a
            # difference, it would be lost in the rounding of the rows with large weights.
            rates = staging.map_loop(system.push, responses) - ties
            curving = staging.map_loop(lambda y: system.hessian_product(y) + added * y, responses)
            schur = _inner(rates * form.weights[None, :], rates) + _inner(responses, curving)
            floor = _SCHUR_ROUNDINGS * eps * jnp.diagonal(schur)
            anchors = jnp.pad(form.anchors, (0, len(border)))
            return responses, inverse_factor(schur + jnp.diag(anchors + floor))

        unused = lambda: tuple(jnp.zeros((len(own), size), sizes.dtype) for size in (n, len(own)))
        responses, of_schur = staging.cond(inner.is_valid, of_border, unused)
        # Without a floor, rounding noise would send the solution far along a null direction of J.
        form = form._replace(diagonal=form.diagonal + _least_share(sizes) * rounding)
        return cls(inner, responses, of_schur, system, form, rounding, border)

    @property
    def is_definite(self) -> Array:
        return self.inner.is_valid & jnp.isfinite(self.of_border[-1, -1])

    @property
    def errors(self) -> Array:
        return jnp.zeros(1, self.rounding.dtype)

    @staging.traced_once
    def solve(self, on_x: Array, on_levels: Array, on_rows: Array) -> Move:
        n, count = on_x.size, len(self.border)

        def substitute(right: Array) -> Array:
            on_border = jnp.pad(right[n:], (0, count)) + matvec(self.responses, right[:n])
            rises = vecmat(matvec(self.of_border, on_border), self.of_border)
            on_inner = right[:n].at[self.border].set(0) if count else right[:n]
            x = self.inner.solve(on_inner) + vecmat(rises, self.responses)
            return jnp.concatenate([x, rises[: on_levels.size]])

        def suffices(move: Array, right: Array) -> Array:
            is_near = jnp.sum(self.rounding * move[:n] ** 2) <= _UNNOTICED * jnp.sum(move * right)
            return is_near & ~jnp.asarray(self.form.is_strict)

        forces = on_x, on_levels, on_rows
        given = forces, substitute, _REFINEMENTS, suffices
        move, left = solve_by_products(self.system, self.form, *given)
        return move._replace(energy=move.energy + left / _least_share(on_x))


def _least_share(like: Array) -> float:
    """The matrix of the iteration is at least this share of the one that is factored."""
    return float(jnp.finfo(like.dtype).eps) ** 0.5


def _inner(left: Array, right: Array) -> Array:
    if len(left) > UNROLLED_ORDER:
        return left @ right.T
    return jnp.sum(left[:, None, :] * right[None, :, :], axis=2)
