"""A region as a term."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._linalg import staging
from ..._linalg.products import finite
from ..band.chart import chart_of
from ..band.ends import grows_for_ever
from ..band.exchange import active_samples
from ..band.grid import Curve
from ..band.measures import ROUNDINGS, scale_of_constraint, share_of
from ..band.peaks import ACCURACY, NOISE_SHARE
from ..band.sampled import Sampled
from ..term import Advice, Round
from .climb import CENTRING, Aim, brought_within
from .exchange import Samples, exchanged
from .motion import Models, models_of, moving_peaks, overshoots, surprises
from .newton import Iterate
from .outline import WideOutline
from .search import Effort, Landscape, Peaks, no_peaks, search
from .space import Cuts, Space

# The last search makes this many times the fresh ascents of an ordinary one.
_THOROUGH = 8
# A peak is found to this share of its distance from the highest sample, if that is far.
_ROUGHLY = 1e-3
# A shoulder's gap falls to this share of the allowed error.
_LEAST_GAP = 0.1
# While the samples miss F by more than this share, steps in x are damped.
_FAR = 1e-3
# The set spans at least this share of its box, as far as scaling goes.
_LEAST_SPAN = 1e-6


class State(NamedTuple):
    """The models in use belong to the first samples, and the `next_models` to the `peaks`."""

    span: Array
    reaches: list[Array]
    samples: Samples
    points: Array  # theirs, as t
    shoulders: Iterate
    models: Models
    damping: Array  # a proximal term in x, beside each model
    next_damping: Array
    anchor: Array  # of the variables that the region depends on
    peaks: Peaks
    next_models: Models
    has_searched: Array
    drawn: Array  # scattered points so far
    gap: Array  # of the highest shoulder
    shift: Array  # of the models
    noise: Array
    scale: Array  # as in a band's `Findings`
    is_empty: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Region(Sampled):
    """`is_modulus` tells the outputs that are never negative, and so need no search downwards."""

    outline: WideOutline = field(metadata={"static": True})
    cuts: Cuts = field(default_factory=Cuts)
    is_modulus: Any = np.False_

    @property
    def points(self) -> Array:
        return self.state.points

    @property
    def needs_models(self) -> bool:
        return self.outline.has_slope  # cutting planes alone are slow in many dimensions

    def places(self, x: Array) -> Array:
        if not self.outline.has_slope:
            return self.points
        return _places(self, x)

    def leaves(self, x: Array) -> list[Array]:
        land, state = self._landscape(x), self.state
        if not self.outline.has_slope:
            return [jax.vmap(partial(land.curve, x))(self.points)]
        if not self.is_reduced:
            return [jax.vmap(partial(land.curve, x))(self.points) + self._rise(x)]
        moving = moving_peaks(land, state.shoulders, state.models)[1]
        return [jnp.concatenate([moving, jax.vmap(land.outputs)(state.samples.u[len(moving) :])])]

    # The exchange.

    def begun(self, record: Any, x: Array) -> State:
        return _begun(*lax.stop_gradient((self, record, x)))

    def bias(self, x: Array) -> Array:
        return self._rise(x).ravel()

    def searched(self, solved: Round, is_thorough: Array) -> tuple[Self, Array, Array]:
        state, excess = _searched(self, self._by_sample(solved), is_thorough)
        is_sound = self._space().is_sound & ~state.is_empty
        return (
            replace(self, state=state),
            state.peaks.at.height[0],
            jnp.where(is_sound, excess, jnp.inf),
        )

    def exchanged(self, solved: Round, advice: Advice) -> tuple[Self, Array]:
        old, space, has_slope = self.state, self._space(), self.outline.has_slope
        given = old.samples, old.peaks, old.scale, self._by_sample(solved), advice
        samples, multipliers = exchanged(has_slope, space, *given)
        state = old._replace(
            samples=samples,
            points=jax.vmap(space.point)(samples.u),
            shoulders=old.peaks.shoulder,
            models=old.next_models.silenced(advice.is_modelled & has_slope),
            damping=jnp.where(advice.is_modelled & has_slope, old.next_damping, 0),
            anchor=self._variables(solved.x),
        )
        return replace(self, state=state), multipliers.ravel()

    def concluded(self, solved: Round) -> tuple[Self, Array, Array]:
        state, space = self.state, self._space()
        given = state.samples.u, state.models.picks, space.span, state.noise, state.scale
        has_fault = ~space.is_sound | state.is_empty | (state.peaks.at.height[0] == jnp.inf)
        return self, active_samples(*given, self._by_sample(solved)).ravel(), has_fault

    def _seen(self) -> tuple[None, Array, Array]:
        peaks = self.state.peaks
        fault = jnp.where(peaks.at.height[0] == jnp.inf, self._space().point(peaks.u[0]), jnp.nan)
        return None, fault, self.state.is_empty

    def _space(self) -> Space:
        given = self.lower, self.upper, chart_of(self.inner), self.cuts
        return Space.of(*given) if self.state is None else Space(*given, *self.state[:2])

    def _landscape(self, x: Array, is_absolute: Array | None = None) -> Landscape:
        curve = Curve(self.outline, self.lower, self.upper, is_absolute, self.inner)
        return Landscape(curve, self._space(), x)

    def _rise(self, x: Array) -> Array:
        models = self.state.models
        offset = self._variables(x) - self.state.anchor
        rise = models.picks * (models.rise(offset) + self.state.damping @ offset**2)[:, None]
        return jnp.pad(rise, ((0, self.outline.n_samples - len(rise)), (0, 0)))


@jax.custom_jvp
def _places(region: Region, x: Array) -> Array:
    return region.points


@_places.defjvp
def _places_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    def moving(region: Region, x: Array) -> Array:
        region = replace(region, state=lax.stop_gradient(region.state))
        land, state = region._landscape(x), region.state
        u = moving_peaks(land, state.shoulders, state.models)[0]
        return jax.vmap(land.space.point)(state.samples.u.at[: len(u)].set(u))

    return jax.jvp(moving, primals, tangents)


@staging.inlined
def _begun(region: Region, record: Any, x: Array) -> State:
    outline, space, zero = region.outline, region._space(), jnp.zeros((), x.dtype)
    room = outline.n_peaks
    u = space.scattered(jnp.int32(0), outline.n_samples)
    if record is not None:
        earlier = jax.vmap(space.unit)(jnp.asarray(record.entries.samples, x.dtype)[: 3 * room])
        u = jnp.concatenate([earlier, u])
    u, is_found = brought_within(space, u)
    u = jnp.where(is_found[:, None], u, u[jnp.argmax(is_found)][None, :])
    fixed = u[-outline.n_samples :]
    u = jnp.concatenate([u[: 3 * room], fixed[3 * room :]])
    lowest, highest = jnp.min(fixed, axis=0), jnp.max(fixed, axis=0)
    space = replace(space, span=jnp.maximum((highest - lowest) / 2, _LEAST_SPAN))
    peaks = no_peaks(space, u[:room], outline.n_outputs)
    if record is not None:  # the ascents resume where they had mattered
        signs = jnp.sign(record.entries.weights[:room]).astype(x.dtype) * record.is_active[:room]
        picks = signs[:, None] * jax.nn.one_hot(
            record.entries.outputs[:room], outline.n_outputs, dtype=x.dtype
        )
        heights = jnp.where(signs != 0, zero, -jnp.inf)
        peaks = peaks._replace(pick=picks, at=peaks.at._replace(height=heights))
        peaks = jax.tree.map(lambda part: part[lax.top_k(heights, room)[1]], peaks)
    land = replace(region._landscape(x, jnp.zeros(outline.n_outputs, bool)), space=space)
    models = jax.eval_shape(lambda: models_of(land, region.columns, peaks, peaks.gap, zero))
    models, no = jax.tree.map(jnp.zeros_like, models), jnp.array(False)
    return State(
        span=space.span,
        reaches=space.reaches,
        samples=Samples(u, jnp.zeros(2 * room, x.dtype), fixed),
        points=jax.vmap(space.point)(u),
        shoulders=peaks.shoulder,
        models=models,
        damping=jnp.zeros_like(region._variables(x)),
        next_damping=jnp.zeros_like(region._variables(x)),
        anchor=jnp.zeros_like(region._variables(x)),
        peaks=peaks,
        next_models=models,
        has_searched=no,
        drawn=jnp.int32(outline.n_samples),
        gap=zero + (jnp.inf if record is None else 0),
        shift=zero,
        noise=zero,
        scale=zero,
        is_empty=~jnp.any(is_found),
    )


@staging.inlined
def _searched(region: Region, solved: Round, is_thorough: Array) -> tuple[State, Array]:
    """The state after a search, and the share of their scale by which the samples are off."""
    old, outline, x, tol = region.state, region.outline, solved.x, solved.tol
    land, price = (
        region._landscape(x, solved.is_absolute[0] & ~region.is_modulus),
        jnp.sum(jnp.abs(solved.multipliers)),
    )
    base = jnp.max(jnp.where(solved.is_absolute, jnp.abs(solved.outputs), solved.outputs))
    size, scale, floor = jnp.max(finite(jnp.abs(solved.outputs))), solved.scale, solved.level
    own = scale
    if floor is None:
        own, floor = scale_of_constraint(size, price, scale), jnp.maximum(base, 0)
        scale = jnp.fmax(scale, price * own)
    allowed, offset = tol * own + old.noise, region._variables(x) - old.anchor
    weights = jnp.sum(solved.multipliers[: outline.n_peaks] * old.models.picks, axis=1).clip(0)
    rises, beyond = old.models.rise(offset), overshoots(land, old.shoulders, old.models, offset)
    bias = share_of(weights @ jnp.abs(rises) - price * old.noise, scale)
    surprise = jnp.zeros_like(tol)
    if outline.has_slope:
        surprise = weights @ surprises(land, old.shoulders, old.models, offset)
    # A model that errs, or puts its peak outside the set, proves nothing, though it may lead well.
    doubt = jnp.fmax(
        finite(weights @ beyond * own / scale), share_of(surprise - price * old.noise, scale)
    )
    doubt = jnp.where(jnp.any(old.damping > 0), 2 * tol, doubt)
    bias, shift = jnp.maximum(bias, jnp.minimum(doubt, 2 * tol)), finite(surprise / price)

    least_gap = _LEAST_GAP * allowed
    accuracy = ACCURACY * tol * own + NOISE_SHARE * old.noise
    roughly = jnp.where(solved.is_final, 0, _ROUGHLY).astype(x.dtype)
    fitting = jnp.where(old.has_searched, jnp.fmin(old.gap, finite(bias * scale / price)), old.gap)
    aim = Aim(accuracy, base, roughly, jnp.maximum(fitting, least_gap), old.shift, old.noise)
    # The larger search is for a success, which the first higher peak rules out.
    below = jnp.where(is_thorough & (bias <= tol), floor + 2 * allowed, -jnp.inf)
    below = jnp.where(solved.is_final, jnp.inf, below)
    effort = Effort(
        outline.lanes, outline.group, outline.n_starts, _THOROUGH * outline.n_starts, below
    )
    peaks, drawn, is_whole = search(land, old.peaks, old.has_searched, aim, effort, old.drawn)
    top, steep = land.space.point(peaks.u[0]), jnp.sqrt(tol) * own + old.noise
    if (is_endless := grows_for_ever(land.curve, x, top, peaks.pick[0], steep)) is not None:
        endless = peaks.at.height.at[0].add(jnp.where(is_endless, jnp.inf, 0))
        peaks = peaks._replace(at=peaks.at._replace(height=endless))
    heights = peaks.at.height

    missed = jnp.maximum(heights[0] - base, CENTRING * (heights[0] - heights))
    # While x moves far, a small gap would make models so stiff that they hold it back.
    missed = jnp.maximum(missed, finite(weights @ old.models.curved(offset) / price))
    gaps = jnp.maximum(peaks.shoulder.barrier * land.space.n_barriers, finite(CENTRING * missed))
    gaps, lifts = jnp.maximum(gaps, least_gap), jnp.maximum(gaps - least_gap, 0)
    barriers = jnp.maximum(gaps, jnp.where(lifts > 0, 0, peaks.gap)) / land.space.n_barriers
    peaks = peaks._replace(shoulder=peaks.shoulder._replace(barrier=barriers))
    models = models_of(land, region.columns, peaks, lifts, shift)
    noises = finite(ROUNDINGS * float(jnp.finfo(x.dtype).eps) * models.summands)

    above = heights + peaks.uncertainty - floor - noises
    noise = jnp.max(jnp.where(above >= -own, noises, 0))
    # What the samples and models have missed over this step is taken for curvature in the next.
    # That is no more than their slopes have erred: a bilinear function needs no damping.
    unforeseen = jnp.fmin(above[0] - weights @ rises / price, surprise / jnp.sum(weights))
    metric = jnp.sum(models.in_x**2, axis=0)
    damping = jnp.maximum(finite(unforeseen * metric / (metric @ offset**2)), old.damping / 4)
    is_far = (above[0] > _FAR * own) & old.has_searched & (solved.level is not None)
    parts = [
        jnp.max(share_of(above, own)),
        bias,
        jnp.where(is_thorough & ~is_whole, 2 * tol, 0),
    ]
    state = old._replace(
        peaks=peaks,
        next_models=models,
        has_searched=jnp.array(True),
        drawn=drawn,
        next_damping=jnp.where(is_far, damping, 0),
        gap=gaps[0],
        shift=shift,
        noise=noise,
        scale=own,
    )
    return state, jnp.minimum(jnp.max(jnp.stack(parts)), jnp.finfo(x.dtype).max)
