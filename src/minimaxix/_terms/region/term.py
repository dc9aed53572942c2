"""A region as a term."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._linalg import staging
from ..band.chart import chart_of
from ..band.ends import insets_of
from ..band.exchange import active_samples
from ..band.grid import Curve
from ..band.sampled import Earlier, Sampled
from ..term import Advice, Round
from .climb import brought_within
from .exchange import Samples, exchanged
from .measures import Findings, Forecast, inspect
from .motion import models_of, moving_peaks
from .outline import WideOutline
from .search import Landscape, Peaks, no_peaks
from .space import Cuts, Space

# The set spans at least this share of its box, as far as scaling goes.
_LEAST_SPAN = 1e-6


class State(NamedTuple):
    span: Array
    reaches: list[Array]
    insets: Array  # of the two limits
    samples: Samples
    points: Array  # theirs, as t
    used: Forecast
    found: Findings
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
        land, used = self._landscape(x), self.state.used
        if not self.outline.has_slope:
            return [jax.vmap(partial(land.curve, x))(self.points)]
        if not self.is_reduced:
            return [jax.vmap(partial(land.curve, x))(self.points) + self._rise(x)]
        moving = moving_peaks(land, used.shoulders, used.models)[1]
        others = jax.vmap(land.outputs)(self.state.samples.u[len(moving) :])
        return [jnp.concatenate([moving, others])]

    # The exchange.

    def begun(self, earlier: Earlier | None, x: Array) -> State:
        return _begun(*lax.stop_gradient((self, earlier, x)))

    def bias(self, x: Array) -> Array:
        return self._rise(x).ravel()

    def searched(self, solved: Round, is_thorough: Array) -> tuple[Self, Array, Array]:
        old, solved = self.state, self._by_sample(solved)
        land = self._landscape(solved.x, solved.is_absolute[0] & ~self.is_modulus)
        given = self.columns, old.found, old.used, solved, is_thorough
        found, excess = inspect(self.outline, land, *given)
        excess = jnp.where(land.space.is_sound & ~old.is_empty, excess, jnp.inf)
        return replace(self, state=old._replace(found=found)), found.peaks.at.height[0], excess

    def exchanged(self, solved: Round, advice: Advice) -> tuple[Self, Array]:
        found, space, has_slope = self.state.found, self._space(), self.outline.has_slope
        given = self.state.samples, found.peaks, found.scale, self._by_sample(solved), advice
        samples, multipliers = exchanged(has_slope, space, *given)
        is_on = advice.is_modelled & has_slope
        models, damping = found.models.silenced(is_on), jnp.where(is_on, found.damping, 0)
        used = Forecast(found.peaks.shoulder, models, damping, self._variables(solved.x))
        points = jax.vmap(space.point)(samples.u)
        state = self.state._replace(samples=samples, points=points, used=used)
        return replace(self, state=state), multipliers.ravel()

    def concluded(self, solved: Round) -> tuple[Self, Array, Array]:
        state, found, space = self.state, self.state.found, self._space()
        given = state.samples.u, state.used.models.picks, space.span, found.noise, found.scale
        has_fault = ~space.is_sound | state.is_empty | (found.peaks.at.height[0] == jnp.inf)
        return self, active_samples(*given, self._by_sample(solved)).ravel(), has_fault

    def _seen(self) -> tuple[None, Array, Array]:
        peaks = self.state.found.peaks
        fault = jnp.where(peaks.at.height[0] == jnp.inf, self._space().point(peaks.u[0]), jnp.nan)
        return None, fault, self.state.is_empty

    def _space(self) -> Space:
        span, reaches, insets = self.state[:3]
        limits = self.lower + insets[0], self.upper - insets[1]
        return Space(*limits, chart_of(self.inner), self.cuts, span, reaches)

    def _landscape(self, x: Array, is_absolute: Array | None = None) -> Landscape:
        curve = Curve(self.outline, self.lower, self.upper, is_absolute, self.inner)
        return Landscape(curve, self._space(), x)

    def _rise(self, x: Array) -> Array:
        _, models, damping, anchor = self.state.used
        offset = self._variables(x) - anchor
        rise = models.picks * (models.rise(offset) + damping @ offset**2)[:, None]
        return jnp.pad(rise, ((0, self.outline.n_samples - len(rise)), (0, 0)))


@jax.custom_jvp
def _places(region: Region, x: Array) -> Array:
    return region.points


@_places.defjvp
def _places_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    def moving(region: Region, x: Array) -> Array:
        region = replace(region, state=lax.stop_gradient(region.state))
        land, state = region._landscape(x), region.state
        u = moving_peaks(land, state.used.shoulders, state.used.models)[0]
        return jax.vmap(land.space.point)(state.samples.u.at[: len(u)].set(u))

    return jax.jvp(moving, primals, tangents)


@staging.inlined
def _begun(region: Region, earlier: Earlier | None, x: Array) -> State:
    outline, room, zero = region.outline, region.outline.n_peaks, jnp.zeros((), x.dtype)
    signs = jnp.zeros(outline.n_outputs, bool)
    curve = Curve(outline, region.lower, region.upper, signs, region.inner)
    insets = insets_of(curve, x)
    limits = region.lower + insets[0], region.upper - insets[1]
    space = Space.of(*limits, chart_of(region.inner), region.cuts)
    u = space.scattered(jnp.int32(0), outline.n_samples)
    is_warm = earlier is not None and ~jnp.isnan(earlier.samples[0, 0])
    if earlier is not None:
        kept = jax.vmap(space.unit)(jnp.asarray(earlier.samples, x.dtype)[: 3 * room])
        u = jnp.concatenate([jnp.where(is_warm, kept, u[: 3 * room]), u])
    u, is_found = brought_within(space, u)
    u = jnp.where(is_found[:, None], u, u[jnp.argmax(is_found)][None, :])
    fixed = u[-outline.n_samples :]
    u = jnp.concatenate([u[: 3 * room], fixed[3 * room :]])
    lowest, highest = jnp.min(fixed, axis=0), jnp.max(fixed, axis=0)
    space = replace(space, span=jnp.maximum((highest - lowest) / 2, _LEAST_SPAN))
    peaks = no_peaks(space, u[:room], outline.n_outputs)
    peaks = peaks if earlier is None else _resumed(peaks, earlier)
    land = Landscape(curve, space, x)
    models = jax.eval_shape(lambda: models_of(land, region.columns, peaks, peaks.gap, zero))
    models, no = jax.tree.map(jnp.zeros_like, models), jnp.array(False)
    still = jnp.zeros_like(region._variables(x))
    # A cold start takes the first shoulders that it comes by.
    drawn, gap = jnp.int32(outline.n_samples), jnp.where(is_warm, zero, jnp.inf)
    return State(
        span=space.span,
        reaches=space.reaches,
        insets=insets,
        samples=Samples(u, jnp.zeros(2 * room, x.dtype), fixed),
        points=jax.vmap(space.point)(u),
        used=Forecast(peaks.shoulder, models, still, still),
        found=Findings(peaks, models, still, no, drawn, gap, zero, zero, zero),
        is_empty=~jnp.any(is_found),
    )


def _resumed(none: Peaks, earlier: Earlier) -> Peaks:
    """The first samples that were active in an earlier solve, as peaks to climb from."""
    (room, count), dtype = none.pick.shape, none.pick.dtype
    signs = jnp.where(earlier.is_active, jnp.sign(earlier.weights), 0).astype(dtype)[:room]
    picks = signs[:, None] * jax.nn.one_hot(earlier.outputs[:room], count, dtype=dtype)
    heights = jnp.where(signs != 0, 0 * signs, -jnp.inf)
    peaks = none._replace(pick=picks, at=none.at._replace(height=heights))
    return jax.tree.map(lambda part: part[lax.top_k(heights, room)[1]], peaks)
