"""After a finite solve: how far off a region's samples and models were, and the next models."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import staging
from ..._linalg.products import finite
from ..band.growth import endless_growth
from ..band.measures import ROUNDINGS, scale_of_constraint, share_of
from ..band.peaks import ACCURACY, NOISE_SHARE
from ..term import Round
from .climb import CENTRING, Aim
from .motion import Models, models_of, overshoots, surprises
from .newton import Iterate
from .outline import WideOutline
from .search import Effort, Landscape, Peaks, search

# The last search makes this many times the fresh ascents of an ordinary one.
_THOROUGH = 8
# A peak is found to this share of its distance from the highest sample, if that is far.
_ROUGHLY = 1e-3
# A shoulder's gap falls to this share of the allowed error.
_LEAST_GAP = 0.1
# While the samples miss F by more than this share, steps in x are damped.
_FAR = 1e-3
# The damping falls at most by this factor in a round.
_EASING = 0.25


class Findings(NamedTuple):
    """What is known of a region at the point of its last search."""

    peaks: Peaks
    models: Models
    damping: Array  # the weights of a proximal term in x, to go with each model
    has_searched: Array
    drawn: Array  # scattered points so far
    gap: Array  # of the highest shoulder
    shift: Array  # a proximal term in t, which softens the models
    noise: Array
    scale: Array  # as in a band's `Findings`


class Forecast(NamedTuple):
    """The models that a finite problem has, at its first samples."""

    shoulders: Iterate
    models: Models
    damping: Array
    anchor: Array  # of the variables that the region depends on


@staging.inlined
def inspect(
    outline: WideOutline,
    land: Landscape,
    columns: Any,
    old: Findings,
    used: Forecast,
    solved: Round,
    is_thorough: Array,
) -> tuple[Findings, Array]:
    """The new findings, and the share of their scale by which the finite problem is off."""
    x, tol, price = solved.x, solved.tol, jnp.sum(jnp.abs(solved.multipliers))
    base = jnp.max(jnp.where(solved.is_absolute, jnp.abs(solved.outputs), solved.outputs))
    own, scale, floor = solved.scale, solved.scale, solved.level
    if floor is None:
        own = scale_of_constraint(jnp.max(finite(jnp.abs(solved.outputs))), price, scale)
        scale, floor = jnp.fmax(scale, price * own), jnp.maximum(base, 0)
    allowed, offset = tol * own + old.noise, (x if columns is None else x[columns]) - used.anchor

    weights = jnp.sum(solved.multipliers[: outline.n_peaks] * used.models.picks, axis=1).clip(0)
    rises, surprise = used.models.rise(offset), jnp.zeros_like(tol)
    if outline.has_slope:
        surprise = weights @ surprises(land, used.shoulders, used.models, offset)
    beyond = finite(weights @ overshoots(land, used.shoulders, used.models, offset) * own / scale)
    # A model that errs, or puts its peak outside the set, proves nothing, though it may lead well.
    doubt = jnp.fmax(beyond, share_of(surprise - price * old.noise, scale))
    doubt = jnp.where(jnp.any(used.damping > 0), 2 * tol, jnp.minimum(doubt, 2 * tol))
    bias = jnp.maximum(share_of(weights @ jnp.abs(rises) - price * old.noise, scale), doubt)

    accuracy, least_gap = ACCURACY * tol * own + NOISE_SHARE * old.noise, _LEAST_GAP * allowed
    roughly = jnp.where(solved.is_final, 0, _ROUGHLY).astype(x.dtype)
    fitting = jnp.where(old.has_searched, jnp.fmin(old.gap, finite(bias * scale / price)), old.gap)
    aim = Aim(accuracy, base, roughly, jnp.maximum(fitting, least_gap), old.shift, old.noise)
    # The larger search is for a success, which the first higher peak rules out.
    below = jnp.where(is_thorough & (bias <= tol), floor + 2 * allowed, -jnp.inf)
    counts = outline.lanes, outline.group, outline.n_starts, _THOROUGH * outline.n_starts
    effort = Effort(*counts, jnp.where(solved.is_final, jnp.inf, below))
    peaks, drawn, is_whole = search(land, old.peaks, old.has_searched, aim, effort, old.drawn)
    peaks = _infinite_if_endless(land, peaks, tol, own, old.noise)

    # While x moves far, a small gap would make models so stiff that they hold it back.
    resisted = finite(weights @ used.models.curved(offset) / price)
    missed, shift = jnp.maximum(peaks.at.height[0] - base, resisted), finite(surprise / price)
    peaks, gaps = _with_next_barriers(land, peaks, missed, least_gap)
    models = models_of(land, columns, peaks, gaps - least_gap, shift)
    noises = finite(ROUNDINGS * float(jnp.finfo(x.dtype).eps) * models.summands)
    above = peaks.at.height + peaks.uncertainty - floor - noises
    noise = jnp.max(jnp.where(above >= -own, noises, 0))

    # What the finite problem has missed over this step is taken for curvature in the next. That is
    # no more than the models' slopes have erred: a bilinear function needs no damping.
    unforeseen = jnp.fmin(above[0] - weights @ rises / price, surprise / jnp.sum(weights))
    metric = jnp.sum(models.in_x**2, axis=0)
    damping = jnp.maximum(
        finite(unforeseen * metric / (metric @ offset**2)), _EASING * used.damping
    )
    is_far = (above[0] > _FAR * own) & old.has_searched & (solved.level is not None)

    excess = jnp.maximum(jnp.max(share_of(above, own)), bias)
    excess = jnp.maximum(excess, jnp.where(is_thorough & ~is_whole, 2 * tol, 0))
    progress = jnp.array(True), drawn, gaps[0]
    found = Findings(peaks, models, jnp.where(is_far, damping, 0), *progress, shift, noise, own)
    return found, jnp.minimum(excess, jnp.finfo(x.dtype).max)


def _infinite_if_endless(
    land: Landscape, peaks: Peaks, tol: Array, scale: Array, noise: Array
) -> Peaks:
    space = land.space
    given = land.curve, land.x, space.point(peaks.u[0]), peaks.pick[0], tol, scale, noise
    if (growth := endless_growth(*given, is_box=not space.n_ineq + space.n_eq)) is None:
        return peaks
    heights = peaks.at.height.at[0].add(jnp.where(growth[0], jnp.inf, 0))
    u = peaks.u.at[0].set(jnp.where(growth[0], space.unit(growth[1]), peaks.u[0]))
    return peaks._replace(u=u, at=peaks.at._replace(height=heights))


def _with_next_barriers(
    land: Landscape, peaks: Peaks, missed: Array, least_gap: Array
) -> tuple[Peaks, Array]:
    """The peaks, and the gaps that their shoulders aim at. A low one need not be exact."""
    heights, count = peaks.at.height, land.space.n_barriers
    missed = jnp.maximum(missed, CENTRING * (heights[0] - heights))
    gaps = jnp.maximum(peaks.shoulder.barrier * count, finite(CENTRING * missed))
    barriers = jnp.where(gaps > least_gap, gaps, jnp.maximum(least_gap, peaks.gap)) / count
    shoulder = peaks.shoulder._replace(barrier=barriers)
    return peaks._replace(shoulder=shoulder), jnp.maximum(gaps, least_gap)
