"""A band as a term."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..term import Advice, Round
from .ends import insets_of
from .exchange import Samples, active_samples, exchanged, first_samples
from .grid import Curve
from .measures import Findings, inspect
from .motion import moving_outputs, places
from .peaks import no_survey
from .sampled import Earlier, Sampled


class State(NamedTuple):
    samples: Samples
    found: Findings
    insets: Array  # of the two limits


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Band(Sampled):
    """An interval or a box that a grid covers."""

    @property
    def points(self) -> Array:
        return self.state.samples.points

    def places(self, x: Array) -> Array:
        return places(self._curve(), x, self.points, self.state.found.survey.peaks)

    def leaves(self, x: Array) -> list[Array]:
        if self.is_reduced:
            return [moving_outputs(self._curve(), x, self.points, self.state.found.survey.peaks)]
        values = jax.vmap(partial(self._curve(), x))(self.points)
        return [values + self._rise(x) if self.outline.has_slope else values]

    # The exchange.

    def begun(self, earlier: Earlier | None, x: Array) -> State:
        curve = Curve(self.outline, self.lower, self.upper, None, self.inner)
        insets = insets_of(*jax.lax.stop_gradient((curve, x)))
        curve = curve.within(insets)
        points = None if earlier is None else jnp.asarray(earlier.samples, self.lower.dtype)
        samples = first_samples(curve, points)
        zero = jnp.zeros((), self.lower.dtype)
        return State(samples, Findings(no_survey(curve), samples.rise_factors, zero, zero), insets)

    def bias(self, x: Array) -> Array:
        return self._rise(x).ravel()

    def searched(self, solved: Round, is_thorough: Array) -> tuple[Self, Array, Array]:
        (samples, found, insets), solved = self.state, self._by_sample(solved)
        curve, rise = self._curve(solved.is_absolute[0]), self._rise(solved.x)
        given = self.columns, found, samples.points, rise, solved, is_thorough
        found, excess = inspect(curve, *given)
        excess = jnp.where(curve.is_sound, excess, jnp.inf)
        state = State(samples, found, insets)
        return replace(self, state=state), found.survey.peaks.height[0], excess

    def exchanged(self, solved: Round, advice: Advice) -> tuple[Self, Array]:
        solved = self._by_sample(solved)._replace(x=self._variables(solved.x))
        (old, found, insets), domain = self.state, self._curve().domain
        samples, multipliers = exchanged(domain, old, found, solved, advice)
        return replace(self, state=State(samples, found, insets)), multipliers.ravel()

    def concluded(self, solved: Round) -> tuple[Self, Array, Array]:
        (samples, found, insets), curve = self.state, self._curve()
        peaks = found.survey.peaks
        is_placed = jnp.all(samples.points[: len(peaks.t)] == peaks.t, axis=1)
        heights = jnp.where(is_placed | (peaks.height == jnp.inf), peaks.height, -jnp.inf)
        found = found._replace(survey=found.survey._replace(peaks=peaks._replace(height=heights)))
        picks = jnp.where(heights[:, None] > -jnp.inf, peaks.pick, 0)
        given = samples.points, picks, curve.width, found.noise, found.scale
        active = active_samples(*given, self._by_sample(solved))
        has_fault = ~curve.is_sound | (heights[0] == jnp.inf)
        return replace(self, state=State(samples, found, insets)), active.ravel(), has_fault

    def _seen(self) -> tuple[Array, Array, bool]:
        peaks, picture, _ = self.state.found.survey
        return picture, jnp.where(peaks.height[0] == jnp.inf, peaks.t[0], jnp.nan), False

    def _curve(self, is_absolute: Array | None = None) -> Curve:
        curve = Curve(self.outline, self.lower, self.upper, is_absolute, self.inner)
        return curve.within(self.state.insets)

    def _rise(self, x: Array) -> Array:
        return self.state.samples.rise(self._variables(x))
