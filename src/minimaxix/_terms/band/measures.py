"""By how much the samples of a band fall short of the peaks that a search has found."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import staging
from ..._linalg.products import finite
from ..term import Round
from .ascent import Kind, Peaks
from .grid import Curve
from .growth import endless_growth
from .peaks import Survey, search

# Each summand of a function is taken to be rounded by this many machine epsilons, at both of the
# two points that are compared.
ROUNDINGS = 4
# What a function rounds within, as in cos(k t), may be this many times more. It is allowed for
# only where the shape of a peak shows that a sample is as high, within this share of its radius.
_HIDDEN_ROUNDINGS, _SAME_PLACE = 100, 0.1
# However much a constraint costs in F, this share of `tol` is as closely as it has to hold.
_STRICTEST = 1e-3


class Findings(NamedTuple):
    """What is known of a band at the point of its last search."""

    survey: Survey
    rise_factors: Array  # as in `Samples`
    noise: Array  # the rounding error of its highest peaks
    scale: Array  # the size of a difference in height that matters


@staging.inlined
def inspect(
    curve: Curve,
    columns: Array | None,
    old: Findings,
    points: Array,
    rise: Array,
    solved: Round,
    is_thorough: Array,
) -> tuple[Findings, Array]:
    """The new findings, and the share of their scale by which the sampled problem is off."""
    x, price = solved.x, jnp.sum(jnp.abs(solved.multipliers))
    is_objective, scale = solved.level is not None, solved.scale
    own = scale if is_objective else scale_of_constraint(old.survey.size, price, scale)
    survey = search(curve, x, old.survey.peaks, is_thorough, solved.tol, own, old.noise)
    peaks, floor = survey.peaks, solved.level
    if floor is None:
        own, floor = scale_of_constraint(survey.size, price, scale), jnp.max(solved.outputs)
        # A constraint may be too tight by as much as it may be violated, even where F is zero.
        scale, floor = jnp.fmax(scale, price * own), jnp.maximum(floor, 0)
    rise_factors, noises = _rise_factors_and_noises(curve, columns, x, peaks)
    if growth := endless_growth(curve, x, peaks.t[0], peaks.pick[0], solved.tol, own, noises[0]):
        heights = peaks.height.at[0].add(jnp.where(growth[0], jnp.inf, 0))
        peaks = peaks._replace(height=heights, t=peaks.t.at[0].set(growth[1]))
        survey = survey._replace(peaks=peaks)
    above = peaks.height + peaks.uncertainty - floor - noises
    above -= jnp.where(_is_sampled(peaks, points), _HIDDEN_ROUNDINGS * noises, 0)
    bias = jnp.sum(jnp.abs(solved.multipliers * rise))
    excess = jnp.maximum(share_of(bias, scale), jnp.max(share_of(above, own)))
    noise = jnp.max(jnp.where(above >= -own, noises, 0))
    return Findings(survey, rise_factors, noise, own), jnp.minimum(excess, jnp.finfo(x.dtype).max)


def _is_sampled(peaks: Peaks, points: Array) -> Array:
    apart = jnp.abs(peaks.t[:, None, :] - points[None, :, :])
    is_near = jnp.all(apart <= _SAME_PLACE * peaks.radius[:, None, :], axis=2)
    is_regular = (peaks.kinds != Kind.LOOSE) & (peaks.kinds != Kind.CORNER)
    return jnp.any(is_near, axis=1) & jnp.all(is_regular, axis=1)


def share_of(amount: Array, scale: Array) -> Array:
    return jnp.where(amount > 0, amount / scale, 0)


def scale_of_constraint(size: Array, price: Array, scale: Array) -> Array:
    """The least of 1, the size of the band's values, and the violation that would buy all of F."""
    size = jnp.where(size > 0, jnp.minimum(size, 1), 1)
    return jnp.fmax(jnp.fmin(scale / price, size), _STRICTEST * size)


def _rise_factors_and_noises(
    curve: Curve, columns: Array | None, x: Array, peaks: Peaks
) -> tuple[Array, Array]:
    """For each peak, the factor of its rise and the rounding error of its height."""
    used = x if columns is None else x[columns]
    whole = lambda used: used if columns is None else x.at[columns].set(used)

    def of_one(t: Array, pick: Array, whitening: Array) -> tuple[Array, Array]:
        def gradient(t: Array) -> Array:
            return curve.derivative(lambda u: curve.height(whole(u), t, pick), of_x=True)(used)

        if not curve.outline.has_slope:
            has_gradient = curve.function.order > 0 and not curve.function.is_on_host
            own = gradient(t) if has_gradient else 0 * used
            return jnp.zeros((t.size, used.size), x.dtype), own
        mixed, own = curve.derivative(lambda t: (gradient(t),) * 2, has_aux=True)(t)
        return jnp.sum(whitening[:, :, None] * finite(mixed).T[None, :, :], axis=1), own

    factors, gradients = jax.vmap(of_one)(peaks.t, peaks.pick, peaks.whitening)
    summands = jnp.abs(peaks.height) + jnp.abs(finite(gradients)) @ jnp.abs(used)
    noises = finite(ROUNDINGS * float(jnp.finfo(x.dtype).eps) * summands)
    return jnp.where(jnp.isfinite(peaks.height)[:, None, None], factors, 0), noises
