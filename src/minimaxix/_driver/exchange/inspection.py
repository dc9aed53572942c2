"""Search every band at a point, and measure by how much the samples fall short of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import staging
from ..._model.ascent import Kind, Peaks
from ..._model.band import Curve
from ..._model.peaks import Survey, no_survey, search
from ..._model.problem import Problem
from ..._model.semi_infinite import Placed, Samples

# Each term of a function is taken to be rounded by this many machine epsilons, at both of the
# two points that are compared.
_ROUNDINGS = 4
# What a function rounds within, as in cos(k t), may be this many times more. It is allowed for
# only where the shape of a peak shows that a sample is as high, within this share of its radius.
_HIDDEN_ROUNDINGS, _SAME_PLACE = 100, 0.1
# However dear a constraint is in F, this share of `tol` is as closely as it has to hold.
_STRICTEST = 1e-3


class Sight(NamedTuple):
    """One band at a point."""

    survey: Survey
    levers: Array  # see `Samples`
    noise: Array  # the rounding error of its highest peaks
    scale: Array  # the size of a difference in height that matters


class Inspection(NamedTuple):
    """All the bands at a point."""

    sights: list[Sight]
    rows: Array  # at the samples
    level: Array  # F on the samples
    value: Array  # F on the continuum
    violation: Array  # likewise
    excess: Array  # the share of their scale by which the samples miss either; inf if not finite


def nothing_seen(curve: Curve, x: Array) -> Sight:
    zero = jnp.zeros((), x.dtype)
    return Sight(no_survey(curve), jnp.zeros(Samples.shapes(curve.band)[2], x.dtype), zero, zero)


@staging.inlined
def inspect(
    problem: Problem,
    bands: list[Placed],
    earlier: list[Sight],
    samples: list[Samples],
    x: Array,
    rows: Array,
    multipliers: Array,
    scale: Array,
    is_fine: Array,
) -> Inspection:
    """`rows` are those of the sampled problem, and `scale` is that of F, or 0 if it is unknown."""
    rows, biases = _without_rise(bands, samples, x, rows, multipliers)
    value = level = jnp.max(rows[: problem.n_components])
    scale = jnp.where(scale > 0, scale, jnp.abs(level))
    violation, sights, excesses = problem.violation(x, rows), [], []
    for band, old, sampled, bias in zip(bands, earlier, samples, biases, strict=True):
        price = jnp.sum(multipliers[band.rows])
        own = scale if band.in_fun else _scale_of_constraint(old.survey.size, price, scale)
        survey = search(band.curve, x, old.survey.peaks, is_fine, problem.tol, own, old.noise)
        peaks = survey.peaks
        if band.in_fun:
            value, floor = jnp.maximum(value, peaks.height[0]), level
        else:
            own = _scale_of_constraint(survey.size, price, scale)
            violation = jnp.maximum(violation, peaks.height[0])
            floor = jnp.max(rows[band.rows], initial=0)
        # A constraint may be too tight by as much as it may be violated, even where F is zero.
        excesses.append(_share(bias, scale if band.in_fun else jnp.fmax(scale, price * own)))
        levers, noises = _levers_and_noises(band.curve, x, peaks)
        above = peaks.height + peaks.doubt - floor - noises
        above -= jnp.where(_is_sampled(peaks, sampled.points), _HIDDEN_ROUNDINGS * noises, 0)
        excesses.append(jnp.max(_share(above, own)))
        noise = jnp.max(jnp.where(above >= -own, noises, 0))
        sights.append(Sight(survey, levers, noise, own))
    is_finite = (value < jnp.inf) & (violation < jnp.inf) & jnp.all(jnp.isfinite(x))
    largest = jnp.minimum(jnp.max(jnp.stack(excesses)), jnp.finfo(x.dtype).max)
    return Inspection(sights, rows, level, value, violation, jnp.where(is_finite, largest, jnp.inf))


def _is_sampled(peaks: Peaks, points: Array) -> Array:
    apart = jnp.abs(peaks.t[:, None, :] - points[None, :, :])
    is_near = jnp.all(apart <= _SAME_PLACE * peaks.radius[:, None, :], axis=2)
    is_regular = (peaks.kinds != Kind.LOOSE) & (peaks.kinds != Kind.CORNER)
    return jnp.any(is_near, axis=1) & jnp.all(is_regular, axis=1)


def _share(amount: Array, scale: Array) -> Array:
    return jnp.where(amount > 0, amount / scale, 0)


def _without_rise(
    bands: list[Placed], samples: list[Samples], x: Array, rows: Array, multipliers: Array
) -> tuple[Array, list[Array]]:
    """The true rows at the samples, and by how much each band's expected rise has moved F."""
    biases = []
    for band, own in zip(bands, samples, strict=True):
        rise = own.rise(x)
        if band.rows.shape[1] > rise.shape[1]:
            mirrored = jnp.where(band.curve.is_absolute[None, :], -rise, rise)
            rise = jnp.concatenate([rise, mirrored], axis=1)
        rows = rows.at[band.rows].add(-rise, unique_indices=True)
        biases.append(jnp.sum(multipliers[band.rows] * jnp.abs(rise)))
    return rows, biases


def _scale_of_constraint(size: Array, price: Array, scale: Array) -> Array:
    """The least of 1, the size of the band's values, and the violation that would buy all of F."""
    size = jnp.where(size > 0, jnp.minimum(size, 1), 1)
    return jnp.fmax(jnp.fmin(scale / price, size), _STRICTEST * size)


def _levers_and_noises(curve: Curve, x: Array, peaks: Peaks) -> tuple[Array, Array]:
    """For each peak, its lever and the rounding error of its height."""
    finite = lambda array: jnp.where(jnp.isfinite(array), array, 0)

    def of_one(t: Array, pick: Array, whitening: Array) -> tuple[Array, Array]:
        gradient = lambda t: curve.derivative(lambda x: curve.height(x, t, pick), of_x=True)(x)
        if not curve.band.has_slope:
            return jnp.zeros((t.size, x.size), x.dtype), gradient(t)
        mixed, own = curve.derivative(lambda t: (gradient(t),) * 2, has_aux=True)(t)
        return jnp.sum(whitening[:, :, None] * finite(mixed).T[None, :, :], axis=1), own

    levers, gradients = jax.vmap(of_one)(peaks.t, peaks.pick, peaks.whitening)
    terms = jnp.abs(peaks.height) + jnp.abs(finite(gradients)) @ jnp.abs(x)
    noises = finite(_ROUNDINGS * float(jnp.finfo(x.dtype).eps) * terms)
    return jnp.where(jnp.isfinite(peaks.height)[:, None, None], levers, 0), noises
