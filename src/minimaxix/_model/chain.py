"""The derivatives of a chain, from a few products with coloured vectors.

Variables that no row can share get one colour, and one product reads all their columns at once.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg.banded import banded_product, shifted
from .._linalg.products import probe
from .problem import Problem

# A function with at most this many outputs may depend on the whole chain. Each costs a pass over
# the chain in every solve, and their interplay grows as the square.
FEW_ROWS = 32
# The bits in a digit of a column's number, by precision: it uses a quarter of the exponent's range.
_DIGIT_BITS = {32: 5, 64: 8}
# A ratio is a power of two if it agrees with one to this share of the digits.
_EXACT_DIGITS = 0.75
# A mismatch in the Hessian counts from so many roots of the machine epsilon of its own terms, and
# so many epsilons of the largest. Rounding that passed for one would end a good solve, while a
# faint entry only slows it.
_OWN_MARGIN, _LARGEST_MARGIN = 30, 1000


class FullRows(NamedTuple):
    """A few rows of the Jacobian, in full."""

    entries: Array

    @property
    def size(self) -> int:
        return len(self.entries)

    def push(self, direction: Array) -> Array:
        return jnp.sum(self.entries * direction[None, :], axis=1)

    def pull(self, multipliers: Array) -> Array:
        return jnp.sum(self.entries * multipliers[:, None], axis=0)

    def absolute(self) -> "FullRows":
        return FullRows(jnp.abs(self.entries))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LocalRows:
    """Rows of the Jacobian, of which row i has `entries[k, i]` in column `starts[i] + k`."""

    entries: Array
    starts: Array
    n: int = field(metadata={"static": True})

    @property
    def size(self) -> int:
        return len(self.starts)

    def push(self, direction: Array) -> Array:
        return jnp.sum(self.entries * _windows(direction, self.starts, len(self.entries)), axis=0)

    def pull(self, multipliers: Array) -> Array:
        sums = self._by_start(self.entries * multipliers[None, :])
        return jnp.asarray(sum(shifted(part, k) for k, part in enumerate(sums)))

    def absolute(self) -> "LocalRows":
        return replace(self, entries=jnp.abs(self.entries))

    def gram(self, weights: Array) -> Array:
        """The band of `J' diag(weights) J`."""
        width, weighted = len(self.entries), self.entries * weights[None, :]
        # Row k of the l-th term holds the products of each entry l with the entry k further on.
        terms = (
            shifted(self._by_start(self.entries[at:] * weighted[at][None, :]), at)
            for at in range(width)
        )
        return jnp.asarray(sum(jnp.pad(t, ((0, width - len(t)), (0, 0))) for t in terms))

    def _by_start(self, values: Array) -> Array:
        sums = jnp.zeros((self.n, len(values)), values.dtype)
        return sums.at[self.starts].add(values.T, mode="promise_in_bounds").T


def rows_of(
    problem: Problem, index: int, x: Array, bandwidth: int
) -> tuple[FullRows | LocalRows, Array]:
    """The Jacobian of one of the problem's functions, and whether some row is too wide."""
    function = partial(problem.evaluate, index)
    count, no = problem.programs[index].output.size, jnp.array(False)
    if count <= FEW_ROWS:
        matrix = jax.jacrev(function)(x) if count else jnp.zeros((0, x.size), x.dtype)
        return FullRows(matrix), no
    if problem.has_forward_mode:
        return _local_rows(lambda v: jax.jvp(function, (x,), (v,))[1], x, bandwidth + 1)
    rows, pull = jax.vjp(function, x)
    push = jax.vjp(lambda multipliers: pull(multipliers)[0], jnp.zeros_like(rows))[1]
    return _local_rows(lambda v: push(v)[0], x, bandwidth + 1)


def _local_rows(push: Callable[[Array], Array], x: Array, width: int) -> tuple[LocalRows, Array]:
    """Find each row's entries and their columns, afresh at each point.

    Column j has the colour j % width. Each colour's product is taken again with column j times
    2^d, for each digit d of j // width. That scales a lone entry exactly, whatever cancels within
    it, so the ratio spells out its column. Two entries of one colour give no power of two.
    """
    n, limits = x.size, jnp.finfo(x.dtype)
    bits = _DIGIT_BITS[limits.bits]
    places = range(0, max(((n - 1) // width).bit_length(), 1), bits)
    powers = jnp.asarray(2.0 ** np.arange(2**bits), x.dtype)
    blocks, colours = jnp.divmod(jnp.arange(n, dtype=jnp.int32), width)
    palette = jnp.arange(width, dtype=jnp.int32)[:, None]
    # They are irregular, so that no two entries look like one.
    amplitudes = probe(n, x.dtype) * jnp.maximum(jnp.abs(x), 1)
    marked = [amplitudes * powers[(blocks >> place) % 2**bits] for place in places]
    vectors = jnp.where(colours[None, :] == palette, jnp.stack([amplitudes, *marked])[:, None], 0)
    plain, *scaled = jax.vmap(jax.vmap(push))(vectors)

    # Near the ends of the range, scaling is not exact.
    faint = float(limits.tiny / limits.eps)
    readable = jnp.isfinite(plain + sum(scaled))
    present = readable & (jnp.abs(plain) > faint)
    columns, clash = jnp.broadcast_to(palette, plain.shape), jnp.zeros_like(present)
    for place, product in zip(places, scaled, strict=True):
        # 1.5 times a power of two has the mantissa 0.75, and an exponent that rounding cannot move.
        mantissa, exponent = jnp.frexp(1.5 * product / plain)
        columns += ((exponent - 1) << place) * width
        is_power = jnp.abs(mantissa - 0.75) <= float(limits.eps) ** _EXACT_DIGITS
        clash |= jnp.where(present, ~is_power, jnp.abs(product) > faint * 2.0 ** (2**bits))
    starts = jnp.clip(jnp.min(jnp.where(present, columns, n), axis=0), 0, n - width)
    clash |= present & (columns >= starts[None, :] + width)

    values = jnp.where(readable, plain, jnp.nan)
    order = (starts[None, :] + palette) % width
    entries = jnp.take_along_axis(values, order, axis=0, mode="promise_in_bounds")
    rows = LocalRows(entries / _windows(amplitudes, starts, width), starts, n)
    return rows, jnp.any(clash & readable)


def hessian_band(
    problem: Problem, x: Array, multipliers: Array, bandwidth: int, slopes: Array
) -> tuple[Array, Array]:
    """The band of the Hessian of the Lagrangian, and whether it has entries outside the band.

    `slopes` are the sizes of the terms of the gradient, below which curvature may be rounding.
    """
    n, count = x.size, min(2 * bandwidth + 1, x.size)
    colours, sizes = jnp.arange(n, dtype=jnp.int32) % count, jnp.maximum(jnp.abs(x), 1)
    # One test vector could, by chance, be equal at two variables that a colour confuses.
    tests = sizes[None, :] * probe(2 * n, x.dtype).reshape(2, n)
    vectors = (colours[None, :] == jnp.arange(count, dtype=jnp.int32)[:, None]).astype(x.dtype)
    product = partial(problem.hessian_product, x, multipliers)
    products = jax.vmap(product)(jnp.concatenate([vectors, tests]))
    diagonal = lambda k: jnp.take_along_axis(shifted(products, -k), colours[None, :], axis=0)
    band = jnp.concatenate([diagonal(k) for k in range(bandwidth + 1)])

    eps = float(jnp.finfo(x.dtype).eps)
    terms = (banded_product(jnp.abs(band), sizes) + slopes) * sizes
    largest = jnp.max(jnp.where(jnp.isfinite(terms), terms, 0))
    errors = jax.vmap(banded_product, (None, 0))(band, tests) - products[count:]
    mismatch = jnp.sum(jnp.abs(errors), axis=0) * sizes
    is_wider = mismatch > _OWN_MARGIN * eps**0.5 * terms + _LARGEST_MARGIN * eps * largest
    # A second derivative may be infinite at a point, as for |x|^1.5, where the first is not.
    return jnp.where(jnp.isfinite(band), band, 0), jnp.any(is_wider & jnp.isfinite(mismatch))


def _windows(vector: Array, starts: Array, width: int) -> Array:
    columns = starts[None, :] + jnp.arange(width, dtype=starts.dtype)[:, None]
    return vector.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
