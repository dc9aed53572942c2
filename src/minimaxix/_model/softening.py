"""A problem with its kinks rounded off, and how far that is from the problem itself."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.products import finite, probe
from .._terms.softening import REACH, SHARPEST, Blur, Softness
from .problem import Problem

# With one probe, a kink whose argument happens not to change along it would get too small a size.
PROBES = 2
# The softness is the width as a share of the size of a kink's argument. It starts here.
SOFTEST = 0.1
# A variable that tends to zero keeps this share of its size at the start, and so do its kinks.
_KEPT = 1e-3


def sharpest(problem: Problem) -> float:
    """The least softness. Beyond rounding, it shrinks the sizes of the variables that are zero."""
    is_lifted = any(term.is_lifted for term in problem.terms)
    return SHARPEST * problem.eps ** (1 + is_lifted)


def softness_at(problem: Problem, x: Array, share: Array) -> Softness:
    """With x, and some points near it within the bounds."""
    kept = jnp.clip(share / SOFTEST, _KEPT, 1) * jnp.minimum(share / (SHARPEST * problem.eps), 1)
    # A start of zero shows no size, so it is taken to stand for one near 1.
    least = kept * jnp.where(problem.start == 0, 1, jnp.minimum(jnp.abs(problem.start), 1))
    moves = probe(PROBES * x.size, x.dtype).reshape(PROBES, -1)
    moves *= REACH * jnp.maximum(jnp.abs(x), least)[None, :]
    inward = lambda move: jnp.where(problem.clip(x + move) == x + move, x + move, x - move)
    return Softness(share, jnp.stack([x, *(problem.clip(inward(move)) for move in moves)]))


def kink_sizes(problem: Problem, softness: Softness) -> list[Any]:
    return [term.kink_sizes(softness) for term in problem.terms]


def blurs_for(softness: Softness, sizes: Sequence[Any]) -> list[Blur]:
    return [Blur(softness.widths(own)) for own in sizes]


def softened(problem: Problem, blurs: Iterable[Blur]) -> Problem:
    each = zip(problem.terms, blurs, strict=True)
    return problem.with_terms(term.softened(own) for term, own in each)


def bias_of_value(problem: Problem, soft: Array, exact: Array) -> Array:
    count = problem.n_components
    return jnp.abs(jnp.max(soft[:count]) - jnp.max(exact[:count]))


def bias(problem: Problem, soft: Array, exact: Array, multipliers: Array) -> Array:
    """How much softening changes F or the Lagrangian."""
    changes = jnp.where(multipliers == 0, 0, multipliers * (soft - exact))
    return jnp.maximum(bias_of_value(problem, soft, exact), jnp.sum(jnp.abs(changes)))


def fall_across_kinks(
    problem: Problem,
    blurs: Sequence[Blur],
    softness: Softness,
    chosen: Array | None,
    x: Array,
    multipliers: Array,
) -> Array | float:
    """What the kinks at x that point the wrong way may hide: their weights times their sizes.

    The Lagrangian falls on both sides of such a kink, which softening would conceal where a kink of
    the right way coincides with it.
    """
    if not any(term.may_fall for term in problem.terms):
        return 0.0
    widths = [b.widths if t.may_fall else None for t, b in zip(problem.terms, blurs, strict=True)]

    def lagrangian(marks: list[Any]) -> Array:
        marked = (blur._replace(marks=own) for blur, own in zip(blurs, marks, strict=True))
        return softened(problem, marked).restricted(chosen).lagrangian(x, multipliers)

    weights = problem.modes.gradient(lagrangian)(jax.tree.map(jnp.zeros_like, widths))
    fall = lambda weight, width: jnp.sum(finite(jnp.maximum(-weight, 0)) * width).astype(x.dtype)
    total = sum(jax.tree.leaves(jax.tree.map(fall, weights, widths)))
    return total / jnp.maximum(softness.share, SHARPEST * problem.eps)
