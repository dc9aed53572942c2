"""K for a chain: a band, a few dense rows, and a border for the levels.

Eliminating the levels first would fill the band, so they come last. K is positive definite if
and only if both its part in x alone and the small Schur complement of the levels are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg.band import BandFactor
from .._linalg.cholesky import inverse_factor
from .._linalg.products import matvec, vecmat
from .matrix_free import solve_by_products
from .protocol import Form, Move, System

# Conjugate gradients that win back what the rounding allowance took. More seldom save a step.
_REFINEMENTS = 20
# They are spared where that allowance has less than this share in the energy of the solution.
_UNNOTICED = 1e-4
# The Schur complement gets its rounding on its diagonal, so that a semidefinite one has a factor.
_SCHUR_ROUNDINGS = 8


class BandedFactor(NamedTuple):
    """A factorisation of K plus its rounding, and what it takes to iterate towards K itself."""

    of_x: BandFactor
    responses: Array  # for each level, how x follows a unit rise in it
    of_levels: Array  # the inverse factor of the Schur complement
    system: System
    form: Form
    rounding: Array

    @classmethod
    def of(
        cls, system: System, form: Form, hessian: Array, gram: Array, dense_rows: Array
    ) -> "BandedFactor":
        """Factor K, given the band of H, and J' D J as the band `gram` plus R'R for dense rows."""
        eps, band = float(jnp.finfo(hessian.dtype).eps), hessian + gram
        # The dense rows need no allowance, because they are never squared.
        rounding = 2 * eps * len(gram) * (gram[0] + jnp.abs(hessian[0]))
        added = form.diagonal + rounding + jnp.finfo(band.dtype).tiny ** 0.5
        of_x = BandFactor.of(jnp.concatenate([band[:1] + added[None, :], band[1:]]), dense_rows)
        responses = lax.map(lambda tie: of_x.solve(system.pull(form.weights * tie)), form.ties)
        # The Schur complement is the energy that is left once x has followed the levels. As a
        # difference, it would be lost in the rounding of the rows with large weights.
        rates = jax.vmap(system.push)(responses) - form.ties
        bending = jax.vmap(lambda y: system.bend(y) + added * y)(responses)
        schur = _inner(rates * form.weights[None, :], rates) + _inner(responses, bending)
        floor = _SCHUR_ROUNDINGS * eps * jnp.diagonal(schur)
        of_levels = inverse_factor(schur + jnp.diag(form.anchors + floor))
        # Without a floor, rounding noise would send the solution far along a null direction of J.
        form = form._replace(diagonal=form.diagonal + eps**0.5 * rounding)
        return cls(of_x, responses, of_levels, system, form, rounding)

    @property
    def is_definite(self) -> Array:
        return self.of_x.is_valid & jnp.isfinite(self.of_levels[-1, -1])

    @property
    def errors(self) -> Array:
        return jnp.zeros(1, self.rounding.dtype)

    @jax.jit  # traced once for the several solves of a step
    def solve(self, on_x: Array, on_levels: Array, on_rows: Array) -> Move:
        n = on_x.size

        def substitute(right: Array) -> Array:
            on_levels = right[n:] + matvec(self.responses, right[:n])
            levels = vecmat(matvec(self.of_levels, on_levels), self.of_levels)
            x = self.of_x.solve(right[:n]) + vecmat(levels, self.responses)
            return jnp.concatenate([x, levels])

        def suffices(move: Array, right: Array) -> Array:
            return jnp.sum(self.rounding * move[:n] ** 2) <= _UNNOTICED * jnp.sum(move * right)

        forces = on_x, on_levels, on_rows
        return solve_by_products(self.system, self.form, forces, substitute, _REFINEMENTS, suffices)


def _inner(left: Array, right: Array) -> Array:
    return jnp.sum(left[:, None, :] * right[None, :, :], axis=2)
