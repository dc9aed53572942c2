"""The sizes of a band, its grids, and its function at one point of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg import staging
from ..derivatives import Modes
from ..term import Term

# The last search has this many cells along each axis for one of an ordinary search.
FINER = 4
# The fewest cells along an axis of the search grid, by dimension: 1e3 to 1e5 points in the last.
_FEWEST_CELLS = {1: 256, 2: 32, 3: 12}
# With few variables an evaluation is cheap, so an interval gets this many cells times variables.
_CHEAP_CELLS = 8192
# An error curve has about n + 1 extrema, and a grid needs a few cells for each to tell them apart.
_CELLS_PER_PEAK = 4
# Room for peaks beyond the n + 1 that can be active, which may rise to the top next.
_SPARE_PEAKS = 15
# Samples that never move, for each dimension. They keep x from straying where no peak watches.
_FIXED_SAMPLES = 64
_GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Outline:
    """What is compiled in about a band.

    Attributes:
        n_variables: How many its function depends on.
        shape: The shape of t.
        points: The user's size of the search grid along each axis, or `None`.
        has_slope: Whether the function has two derivatives in t and x, for any batch of t.
        is_cheap: Whether it is compiled, and not called on the host.
    """

    n_variables: int
    n_outputs: int
    shape: tuple[int, ...]
    points: tuple[int, ...] | None
    has_slope: bool = True
    is_cheap: bool = True

    @property
    def dimension(self) -> int:
        return math.prod(self.shape)

    @property
    def n_peaks(self) -> int:
        return self.n_variables + 1 + _SPARE_PEAKS

    @property
    def n_samples(self) -> int:
        """Room for the peaks, for as many earlier ones, and for the samples that never move."""
        wanted = 2 * self.n_peaks + _FIXED_SAMPLES * self.dimension
        return math.ceil(wanted ** (1 / self.dimension) - 1e-9) ** self.dimension

    def cells(self, is_fine: bool) -> tuple[int, ...]:
        """The number of cells along each axis. A small `points` leaves the last search as fine."""
        peaks, dimension = self.n_variables + 1, self.dimension
        needed = _CELLS_PER_PEAK * math.ceil(peaks ** (1 / dimension))
        default = max(needed, _FEWEST_CELLS[dimension])
        given = [default] * dimension if self.points is None else [p - 1 for p in self.points]
        if not is_fine:
            return tuple(given)
        extra = min(_CHEAP_CELLS // peaks, _CHEAP_CELLS // FINER)
        least = max(default, extra * (dimension == 1 and self.is_cheap))
        return tuple(FINER * max(cells, least) for cells in given)


def insets(cells: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Chebyshev's points, which crowd towards the ends as the peaks of a polynomial do.

    There is a column for each axis. Each is a share of the width, negative from the upper end.
    """
    counts = np.array(cells)[None, :]
    index = np.minimum(np.arange(max(cells) + 1)[:, None], counts)
    shares = np.sin(np.minimum(index, counts - index) / counts * (np.pi / 2)) ** 2
    return np.where(2 * index <= counts, shares, -shares).astype(dtype)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Domain:
    """A band without its function. What needs no more is traced once for all bands of one size.

    Here t is always flat.

    Attributes:
        is_absolute: For each output, whether its magnitude counts.
    """

    outline: Outline = field(metadata={"static": True})
    lower: Array
    upper: Array
    is_absolute: Any

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def is_sound(self) -> Array:
        return jnp.all(jnp.isfinite(self.width) & (self.width >= 0))

    def clip(self, t: Array) -> Array:
        lower, upper = (jnp.broadcast_to(limit, t.shape) for limit in (self.lower, self.upper))
        return jnp.clip(t, lower, upper)

    def nodes(self, insets: Any) -> Array:
        """The points at these `insets`. Measured from the nearer end, they keep their digits."""
        return jnp.where(jnp.signbit(insets), self.upper, self.lower) + insets * self.width

    @partial(staging.traced_once, static_argnames="cells")
    def grid(self, cells: tuple[int, ...]) -> Array:
        """All the nodes, with an axis for each dimension and a last one for t."""
        axes = jax.vmap(self.nodes)(insets(cells, self.lower.dtype))
        ticks = [axes[: count + 1, axis] for axis, count in enumerate(cells)]
        return jnp.stack(jnp.meshgrid(*ticks, indexing="ij"), axis=-1)

    def first_samples(self) -> Array:
        """A grid, in an order of which every stretch is spread evenly."""
        outline = self.outline
        side = round(outline.n_samples ** (1 / outline.dimension))
        order = np.argsort(np.arange(outline.n_samples) * _GOLDEN_RATIO % 1).argsort()[::-1]
        ticks = insets((side - 1,), self.lower.dtype)[:, 0]
        indices = np.unravel_index(order, (side,) * outline.dimension)
        return jax.vmap(self.nodes)(ticks[np.stack(indices, axis=1)])

    def scattered(self, count: int) -> Array:
        """Inner points that share no pattern with a grid."""
        steps = np.resize([_GOLDEN_RATIO, 2**0.5, 3**0.5], self.outline.dimension)
        shares = (np.arange(1, count + 1)[:, None] * steps[None, :] % 1).astype(self.lower.dtype)
        return self.lower[None, :] + shares * self.width[None, :]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Curve(Domain):
    """A domain with the function on it."""

    function: Term

    @property
    def domain(self) -> Domain:
        return Domain(self.outline, self.lower, self.upper, self.is_absolute)

    def within(self, insets: Array) -> "Curve":
        return replace(self, lower=self.lower + insets[0], upper=self.upper - insets[1])

    def __call__(self, x: Array, t: Array) -> Array:
        return self.function.at(t.reshape(self.outline.shape))(x)

    def height(self, x: Array, t: Array, pick: Array) -> Array:
        """The one output at which `pick` is not zero, with the sign that it has there."""
        return jnp.sum(jnp.where(pick == 0, 0, pick * self(x, t)))

    def derivative(self, function: Callable[..., Any], of_x: bool = False, **options: Any) -> Any:
        """The Jacobian of `function`, by a mode that the band's programs have."""
        return Modes.of(self.function.programs).jacobian(function, of_x, **options)

    def expansion(self, x: Array, t: Array, pick: Array) -> tuple[Array, Array, Array]:
        """The height, and its gradient and Hessian in t, which are NaN if it has none."""
        if not self.outline.has_slope:
            return self.height(x, t, pick), t + jnp.nan, jnp.diag(t) + jnp.nan

        def slope(t: Array) -> tuple[Array, tuple[Array, Array]]:
            twice = lambda t: (self.height(x, t, pick),) * 2
            first, height = self.derivative(twice, has_aux=True)(t)
            return first, (height, first)

        hessian, (height, first) = self.derivative(slope, has_aux=True)(t)
        return height, first, hessian
