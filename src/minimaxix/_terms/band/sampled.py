"""What all terms share whose outputs are those of one function at each of some points, in turn."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._host import Floats
from ..._host.call import Tally
from ..._tracing.program import Layout
from ..term import Round, Searched, Term, Wrapper
from .chart import chart_of
from .grid import Outline
from .guard import guard_of
from .worst import BandRecord, Worst


class Earlier(NamedTuple):
    """The samples of an earlier solve, or NaN, and for each what `Worst` says of it."""

    samples: Any
    weights: Any
    outputs: Any
    is_active: Any


@dataclass(frozen=True)
class Sampled(Wrapper, Searched):
    """`inner` is a function of (x, t), for t between `lower` and `upper`.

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
    @abstractmethod
    def points(self) -> Array:
        """The samples, with a flat t in each row."""

    @abstractmethod
    def places(self, x: Array) -> Array:
        """`points`, with the derivatives of the peaks among them."""

    @property
    def layout(self) -> Layout:
        own = self.inner.layout
        return Layout(own.structure, tuple((self.outline.n_samples, *s) for s in own.shapes))

    @property
    def written(self) -> Term:
        return self.inner

    def hoisted(self) -> Term:
        return self  # its samples are yet to come

    def rounding(self, x: Array) -> Array:
        # A solution has passed the check already.
        return jnp.zeros(self.size, x.dtype) if self.is_reduced else super().rounding(x)

    def reduced(self) -> Term:
        return replace(self, state=jax.lax.stop_gradient(self.state), is_reduced=True)

    def guard(self, x: Array, is_on: Array) -> Term | None:
        return guard_of(self.inner, self.points, self.outline.shape, x, is_on)

    def host_values(self, x: Floats, tally: Tally) -> Floats:
        return np.concatenate([self._at(t).host_values(x, tally) for t in self.points])

    def host_jacobian(self, x: Floats, tally: Tally) -> Floats:
        return np.concatenate([self._at(t).host_jacobian(x, tally) for t in self.points])

    def host_queries(self, x: Floats, for_jacobian: bool) -> list[tuple[int, Any]]:
        return [query for t in self.points for query in self._at(t).host_queries(x, for_jacobian)]

    def earlier(self, record: Any) -> Earlier:
        if record is not None:
            entries = record.entries
            return Earlier(entries.samples, entries.weights, entries.outputs, record.is_active)
        count, dtype = self.outline.n_samples, self.lower.dtype
        samples, index = np.full((count, self.lower.size), np.nan, dtype), jnp.result_type(int)
        return Earlier(samples, *(np.zeros(count, kind) for kind in (dtype, index, bool)))

    # The user's view.

    def unflatten(self, flat: Array) -> Any:
        return self.inner.unflatten(self._rows(flat))

    def flatten(self, leaves: Sequence[Any], dtype: Any) -> Array:
        return jnp.hstack([self._rows(jnp.asarray(leaf, dtype)) for leaf in leaves]).ravel()

    def result(self, x: Array, outputs: Array) -> Any:
        at = lambda t, row: self._at(t).result(x, row)
        return jax.vmap(at)(self.places(x), self._rows(outputs))

    def record(self, name: str, x: Array, outputs: Array, multipliers: Array, active: Array) -> Any:
        values, weights, active = map(self._rows, (outputs, multipliers, active))
        heaviest = jnp.argmax(jnp.where(active, jnp.abs(weights), -1), axis=1)
        chosen = lambda array: jnp.take_along_axis(array, heaviest[:, None], 1)[:, 0]
        entries = Worst(self.places(x), chosen(weights), chosen(values), heaviest, self.points)
        where = name, self.outline.shape, self.lower, self.upper, chart_of(self.inner)
        return BandRecord(*where, entries, jnp.any(active, axis=1), *self._seen())

    @abstractmethod
    def _seen(self) -> tuple[Array | None, Array, Array | bool]:
        """The last three members of its `BandRecord`."""

    def _at(self, t: Array) -> Term:
        return self.inner.at(t.reshape(self.outline.shape))

    def _variables(self, x: Array) -> Array:
        return x if self.columns is None else x[self.columns]

    def _rows(self, array: Array) -> Array:
        return array.reshape(self.outline.n_samples, array.size // self.outline.n_samples)

    def _by_sample(self, solved: Round) -> Round:
        names = "outputs", "multipliers", "is_absolute"
        return solved._replace(**{name: self._rows(getattr(solved, name)) for name in names})
