"""A band as a term: its outputs are those of its function at each of its samples, in turn."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._host import Floats
from ..._host.call import Tally
from ..._tracing.program import Layout
from ..term import Advice, Round, Searched, Term, Wrapper
from .exchange import Samples, active_samples, exchanged, first_samples
from .grid import Curve, Outline
from .measures import Findings, inspect
from .motion import moving_outputs, places
from .peaks import no_survey
from .worst import BandRecord, Worst


class State(NamedTuple):
    samples: Samples
    found: Findings


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Band(Wrapper, Searched):
    """`inner` is a function of (x, t).

    Attributes:
        columns: The variables that it depends on, if they are few.
        is_reduced: Whether the peaks move with x and the data, which gives it the derivatives of
            the continuum at a solution (the local reduction of Hettich and Kortanek, 1993).
    """

    outline: Outline = field(metadata={"static": True})
    lower: Array
    upper: Array
    columns: Any = None
    state: Any = None
    is_reduced: bool = field(default=False, metadata={"static": True})

    @property
    def layout(self) -> Layout:
        own = self.inner.layout
        return Layout(own.structure, tuple((self.outline.n_samples, *s) for s in own.shapes))

    @property
    def written(self) -> Term:
        return self.inner

    def leaves(self, x: Array) -> list[Array]:
        samples, found = self.state
        if self.is_reduced:
            return [moving_outputs(self._curve(), x, samples.points, found.survey.peaks)]
        values = jax.vmap(partial(self._curve(), x))(samples.points)
        return [values + self._rise(x) if self.outline.has_slope else values]

    def hoisted(self) -> Term:
        return self  # its samples are yet to come

    def rounding(self, x: Array) -> Array:
        # A solution has passed the check already.
        return jnp.zeros(self.size, x.dtype) if self.is_reduced else super().rounding(x)

    def reduced(self) -> Term:
        state = jax.lax.stop_gradient(self.state)
        return replace(self, state=state, is_reduced=True)

    def host_values(self, x: Floats, tally: Tally) -> Floats:
        return np.concatenate([term.host_values(x, tally) for term in self._at_samples()])

    def host_jacobian(self, x: Floats, tally: Tally) -> Floats:
        return np.concatenate([term.host_jacobian(x, tally) for term in self._at_samples()])

    # The exchange.

    def begun(self, record: Any) -> State:
        curve = self._curve()
        earlier = None if record is None else jnp.asarray(record.entries.samples, self.lower.dtype)
        samples = first_samples(curve, earlier)
        zero = jnp.zeros((), self.lower.dtype)
        return State(samples, Findings(no_survey(curve), samples.rise_factors, zero, zero))

    def bias(self, x: Array) -> Array:
        return self._rise(x).ravel()

    def searched(self, solved: Round, is_thorough: Array) -> tuple[Self, Array, Array]:
        (samples, found), solved = self.state, self._by_sample(solved)
        curve, rise = self._curve(solved.is_absolute[0]), self._rise(solved.x)
        given = self.columns, found, samples.points, rise, solved, is_thorough
        found, excess = inspect(curve, *given)
        excess = jnp.where(curve.is_sound, excess, jnp.inf)
        return replace(self, state=State(samples, found)), found.survey.peaks.height[0], excess

    def exchanged(self, solved: Round, advice: Advice) -> tuple[Self, Array]:
        solved = self._by_sample(solved)._replace(x=self._variables(solved.x))
        (old, found), domain = self.state, self._curve().domain
        samples, multipliers = exchanged(domain, old, found, solved, advice)
        return replace(self, state=State(samples, found)), multipliers.ravel()

    def concluded(self, solved: Round) -> tuple[Self, Array, Array]:
        (samples, found), curve = self.state, self._curve()
        peaks = found.survey.peaks
        is_placed = jnp.all(samples.points[: len(peaks.t)] == peaks.t, axis=1)
        heights = jnp.where(is_placed | (peaks.height == jnp.inf), peaks.height, -jnp.inf)
        found = found._replace(survey=found.survey._replace(peaks=peaks._replace(height=heights)))
        active = active_samples(curve, samples.points, found, self._by_sample(solved))
        has_fault = ~curve.is_sound | (heights[0] == jnp.inf)
        return replace(self, state=State(samples, found)), active.ravel(), has_fault

    # The user's view.

    def unflatten(self, flat: Array) -> Any:
        return self.inner.unflatten(self._rows(flat))

    def flatten(self, leaves: Sequence[Any], dtype: Any) -> Array:
        return jnp.hstack([self._rows(jnp.asarray(leaf, dtype)) for leaf in leaves]).ravel()

    def result(self, x: Array, outputs: Array) -> Any:
        at = lambda t, row: self.inner.at(t.reshape(self.outline.shape)).result(x, row)
        return jax.vmap(at)(self._places(x), self._rows(outputs))

    def record(self, name: str, x: Array, outputs: Array, multipliers: Array, active: Array) -> Any:
        values, weights, active = map(self._rows, (outputs, multipliers, active))
        heaviest = jnp.argmax(jnp.where(active, jnp.abs(weights), -1), axis=1)
        chosen = lambda array: jnp.take_along_axis(array, heaviest[:, None], 1)[:, 0]
        t, (peaks, picture, _) = self._places(x), self.state.found.survey
        entries = Worst(t, chosen(weights), chosen(values), heaviest, t)
        fault = jnp.where(peaks.height[0] == jnp.inf, peaks.t[0], jnp.nan)
        where = name, self.outline.shape, self.lower, self.upper
        return BandRecord(*where, entries, jnp.any(active, axis=1), picture, fault)

    def _curve(self, is_absolute: Array | None = None) -> Curve:
        return Curve(self.outline, self.lower, self.upper, is_absolute, self.inner)

    def _variables(self, x: Array) -> Array:
        return x if self.columns is None else x[self.columns]

    def _rise(self, x: Array) -> Array:
        return self.state.samples.rise(self._variables(x))

    def _places(self, x: Array) -> Array:
        return places(self._curve(), x, self.state.samples.points, self.state.found.survey.peaks)

    def _at_samples(self) -> list[Term]:
        return [self.inner.at(t.reshape(self.outline.shape)) for t in self.state.samples.points]

    def _rows(self, array: Array) -> Array:
        return array.reshape(self.outline.n_samples, array.size // self.outline.n_samples)

    def _by_sample(self, solved: Round) -> Round:
        names = "outputs", "multipliers", "is_absolute"
        return solved._replace(**{name: self._rows(getattr(solved, name)) for name in names})
