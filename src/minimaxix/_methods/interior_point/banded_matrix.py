"""The Newton matrix of a chain: a band, a few dense rows, and a border for the levels.

Eliminating the levels first, as the dense matrix does, would fill the band. So they come last.
The matrix is positive definite if and only if both the part P in x alone and the small Schur
complement S of the levels are.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._linalg.band import BandFactor, band_product
from ..._linalg.cholesky import Cholesky

# Conjugate gradients that win back what the jitter took. More seldom save a step.
_SHARPENINGS = 20


class Chain(Protocol):
    """What the matrix needs of a model, which must be a pytree."""

    @property
    def hessian(self) -> Array: ...

    def push(self, direction: Array) -> Array: ...

    def pull(self, multipliers: Array) -> Array: ...

    def gram(self, weights: Array) -> tuple[Array | None, Array]: ...


class Springs(NamedTuple):
    """The form `sum(weights * (J x - e @ ties)^2) + sum(anchors * e^2)` in x and the levels e.

    No row is tied to more than one level.
    """

    weights: Array
    ties: Array
    anchors: Array


class _Descent(NamedTuple):
    """The state of conjugate gradients."""

    left: Array
    x: Array
    residual: Array
    direction: Array
    size: Array


class BandedFactor(NamedTuple):
    """A factorisation of the matrix with `diagonal` and the jitter added."""

    of_x: BandFactor
    responses: Array  # for each level, how x follows a unit rise in it
    of_levels: Cholesky
    model: Chain
    springs: Springs
    diagonal: Array
    is_sharp: Array

    @property
    def is_valid(self) -> Array:
        return self.of_x.is_valid & self.of_levels.is_valid

    def bordered_solve(self, on_x: Array, on_levels: Array | float) -> tuple[Array, Array]:
        """The changes in x and in the levels under these forces."""
        levels = self.of_levels.solve(on_levels + jnp.sum(self.responses * on_x[None, :], axis=1))
        return self.of_x.solve(on_x) + jnp.sum(self.responses * levels[:, None], axis=0), levels

    @jax.jit  # traced once for the several solves of a step
    def solve(self, right: Array) -> Array:
        """K^-1 right, for the matrix K in x that is left when the levels are eliminated."""

        def conjugate(old: _Descent, descent: Array) -> _Descent:
            size = jnp.sum(old.residual * descent)
            direction = descent + size / old.size * old.direction
            image = self._times(direction)
            length = size / jnp.sum(direction * image)
            # Without its jitter, the matrix may be indefinite.
            usable = (length > 0) & (length < jnp.inf)
            length = jnp.where(usable, length, jnp.where(old.left == _SHARPENINGS, 1, 0))
            x = old.x + length * direction
            going = usable & (length * size > 1e-8 * jnp.sum(x * right))
            left = jnp.where(going, old.left - 1, 0)
            return _Descent(left, x, old.residual - length * image, direction, size)

        def direct(old: _Descent, descent: Array) -> _Descent:
            return old._replace(left=0 * old.left, x=descent)

        # Both kinds of solve share one loop, so that the substitutions are compiled once.
        def advance(old: _Descent) -> _Descent:
            descent = self.bordered_solve(old.residual, 0.0)[0]
            return lax.cond(self.is_sharp, conjugate, direct, old, descent)

        zeros = jnp.zeros_like(right)
        start = _Descent(jnp.int32(_SHARPENINGS), zeros, right, zeros, jnp.ones((), right.dtype))
        return lax.while_loop(lambda descent: descent.left > 0, advance, start).x

    def _times(self, x: Array) -> Array:
        """K x by products with J, whose rounding cannot swamp H as that of J' D J does."""
        (weights, ties, anchors), rates = self.springs, self.model.push(x)
        forces = ties * weights[None, :]
        levels = jnp.sum(forces * rates[None, :], axis=1)
        levels /= jnp.sum(forces * ties, axis=1) + anchors
        tension = weights * (rates - jnp.sum(ties * levels[:, None], axis=0))
        return band_product(self.model.hessian, x) + self.diagonal * x + self.model.pull(tension)


class BandedNewtonMatrix:
    """H plus the springs, ready to be factored with any diagonal added.

    Attributes:
        jitter: The diagonal that `factor` adds so that rounding alone cannot make it fail. The
            dense rows need none, because they are never squared.
    """

    def __init__(self, model: Chain, springs: Springs):
        self._model, self._springs = model, springs
        self._eps = float(jnp.finfo(model.hessian.dtype).eps)
        local, self._rows = model.gram(springs.weights)
        local = jnp.zeros_like(model.hessian) if local is None else local
        self._band = model.hessian + local
        self.jitter = 2 * self._eps * len(local) * local[0]
        self._borders = lax.map(lambda tie: model.pull(springs.weights * tie), springs.ties)

    def factor(self, diagonal: Array) -> BandedFactor:
        model, (weights, ties, anchors) = self._model, self._springs
        added = diagonal + self.jitter
        of_x = BandFactor.of(
            jnp.concatenate([self._band[:1] + added[None, :], self._band[1:]]), self._rows
        )
        responses = lax.map(of_x.solve, self._borders)
        # S is the energy that is left once x has followed the levels. As a difference, it would
        # be lost in the rounding of the stiff rows.
        strains = jax.vmap(model.push)(responses) - ties
        bending = jax.vmap(lambda y: band_product(model.hessian, y) + added * y)(responses)
        schur = _inner(strains * weights[None, :], strains) + _inner(responses, bending)
        of_levels = Cholesky.of(schur + jnp.diag(anchors + 8 * self._eps * jnp.diagonal(schur)))
        parts = model, self._springs, diagonal, jnp.array(False)
        return BandedFactor(of_x, responses, of_levels, *parts)

    def sharpen(self, factor: BandedFactor, diagonal: Array) -> BandedFactor:
        """A factor whose solves iterate towards the matrix without the jitter."""
        # Without a floor, rounding noise would send the step far along a null direction of J.
        floor = self._eps**0.5 * self.jitter
        return factor._replace(diagonal=diagonal + floor, is_sharp=jnp.array(True))


def _inner(left: Array, right: Array) -> Array:
    return jnp.sum(left[:, None, :] * right[None, :, :], axis=2)
