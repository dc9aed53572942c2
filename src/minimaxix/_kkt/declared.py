"""The derivatives of a chain whose bandwidth is declared, from products with coloured vectors.

Variables that no row can share get one colour, and one product reads all their columns at once.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg.banded import banded_product, shifted
from .._linalg.products import finite, probe
from .._linalg.sparse import take
from .._linalg.stacks import join
from .._model.problem import Problem
from .banded import Banded
from .sparse import SparseJacobian, SparseSystem

# A function with at most this many outputs may depend on the whole chain. Each costs a pass over
# the chain in every solve, and their interplay grows as the square.
_FEW_ROWS = 32
# The bits in a digit of a column's number, by precision: it uses a quarter of the exponent's range.
_DIGIT_BITS = {32: 5, 64: 8}
# A ratio is a power of two if it agrees with one to this share of the digits.
_EXACT_DIGITS = 0.75
# A mismatch in the Hessian counts from so many roots of the machine epsilon of its own terms, and
# so many epsilons of the largest. Rounding that passed for one would end a good solve, while a
# small entry only slows it.
_OWN_MARGIN, _LARGEST_MARGIN = 30, 1000

_factoriser = cache(Banded)  # one for each size, so that all systems of that size share a trace


@dataclass(frozen=True)
class Declared:
    """The structure that `InteriorPoint(bandwidth=...)` promises. Each system checks it."""

    bandwidth: int

    @property
    def is_on_host(self) -> bool:
        return Banded.is_on_host

    def describe(self) -> tuple[str, str]:
        return Banded.name, ""

    def system(self, problem: Problem, x: Array, multipliers: Array) -> SparseSystem:
        sizes, width = [term.size for term in problem.terms], self.bandwidth
        dense_rows = np.flatnonzero(np.repeat(sizes, sizes) <= _FEW_ROWS).astype(np.int32)

        def local_outputs(x: Array) -> Array:
            return join(
                term.guarded()(x) if term.size > _FEW_ROWS else jnp.zeros(term.size, x.dtype)
                for term in problem.terms
            )

        push = partial(problem.modes.jacobian_product, local_outputs, x)
        local, is_too_wide = _local_rows(push, x, width + 1)
        first = local, problem.gradients(x, dense_rows), dense_rows, problem.cones
        slopes = SparseJacobian(*first).pull_size(jnp.abs(multipliers))
        diagonals, is_wider = _hessian_diagonals(problem, x, multipliers, width, slopes)
        second = _Diagonals(diagonals), diagonals[0], diagonals.ravel()
        rest = (), _factoriser(x.size, width), is_too_wide | is_wider
        return SparseSystem(*first, problem.rows(x), *second, *rest)


class _Diagonals(NamedTuple):
    entries: Array

    def times(self, vector: Array) -> Array:
        return banded_product(self.entries, vector)

    def with_entries(self, change: Callable[[Array], Array]) -> "_Diagonals":
        return _Diagonals(change(self.entries))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _LocalRows:
    """Rows of the Jacobian, of which row i has `entries[k, i]` in column `starts[i] + k`."""

    entries: Array
    starts: Array
    n: int = field(metadata={"static": True})

    def times(self, direction: Array) -> Array:
        return jnp.sum(self.entries * _windows(direction, self.starts, len(self.entries)), axis=0)

    def transposed_times(self, multipliers: Array) -> Array:
        sums = self._by_start(self.entries * multipliers[None, :])
        return jnp.asarray(sum(shifted(part, k) for k, part in enumerate(sums)))

    def with_entries(self, change: Callable[[Array], Array]) -> Self:
        return replace(self, entries=change(self.entries))

    def gram(self, weights: Array) -> Array:
        width, weighted = len(self.entries), self.entries * weights[None, :]
        # Row k of the l-th term holds the products of each entry l with the entry k further on.
        terms = (
            shifted(self._by_start(self.entries[at:] * weighted[at][None, :]), at)
            for at in range(width)
        )
        return jnp.asarray(sum(jnp.pad(t, ((0, width - len(t)), (0, 0))) for t in terms)).ravel()

    def _by_start(self, values: Array) -> Array:
        sums = jnp.zeros((self.n, len(values)), values.dtype)
        return sums.at[self.starts].add(values.T, mode="promise_in_bounds").T


def _local_rows(push: Callable[[Array], Array], x: Array, width: int) -> tuple[_LocalRows, Array]:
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
    tiny = float(limits.tiny / limits.eps)
    readable = jnp.isfinite(plain + sum(scaled))
    present = readable & (jnp.abs(plain) > tiny)
    columns, clash = jnp.broadcast_to(palette, plain.shape), jnp.zeros_like(present)
    for place, product in zip(places, scaled, strict=True):
        # 1.5 times a power of two has the mantissa 0.75, and an exponent that rounding cannot move.
        mantissa, exponent = jnp.frexp(1.5 * product / plain)
        columns += ((exponent - 1) << place) * width
        is_power = jnp.abs(mantissa - 0.75) <= float(limits.eps) ** _EXACT_DIGITS
        clash |= jnp.where(present, ~is_power, jnp.abs(product) > tiny * 2.0 ** (2**bits))
    starts = jnp.clip(jnp.min(jnp.where(present, columns, n), axis=0), 0, n - width)
    clash |= present & (columns >= starts[None, :] + width)

    values = jnp.where(readable, plain, jnp.nan)
    order = (starts[None, :] + palette) % width
    entries = jnp.take_along_axis(values, order, axis=0, mode="promise_in_bounds")
    rows = _LocalRows(entries / _windows(amplitudes, starts, width), starts, n)
    return rows, jnp.any(clash & readable)


def _hessian_diagonals(
    problem: Problem, x: Array, multipliers: Array, bandwidth: int, slopes: Array
) -> tuple[Array, Array]:
    """The diagonals of the Hessian of the Lagrangian, and whether it has entries outside them.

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
    diagonals = jnp.concatenate([diagonal(k) for k in range(bandwidth + 1)])

    eps = float(jnp.finfo(x.dtype).eps)
    terms = (banded_product(jnp.abs(diagonals), sizes) + slopes) * sizes
    largest = jnp.max(finite(terms))
    errors = jax.vmap(banded_product, (None, 0))(diagonals, tests) - products[count:]
    mismatch = jnp.sum(jnp.abs(errors), axis=0) * sizes
    is_wider = mismatch > _OWN_MARGIN * eps**0.5 * terms + _LARGEST_MARGIN * eps * largest
    # A second derivative may be infinite at a point, as for |x|^1.5, where the first is not.
    return finite(diagonals), jnp.any(is_wider & jnp.isfinite(mismatch))


def _windows(vector: Array, starts: Array, width: int) -> Array:
    columns = starts[None, :] + jnp.arange(width, dtype=starts.dtype)[:, None]
    return take(vector, columns)
