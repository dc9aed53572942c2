"""Sparse matrices with a fixed pattern, in the hybrid format of Bell and Garland (2009).

The first entries of each row lie in a table, whose products need only gathers. The rest of the few
longer rows lie in a list, and are scattered.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import staging

# The table gets another place for each row while at least this share of the rows can fill it. A
# scatter costs about three times a gather.
_LEAST_FILLED = 1 / 3
# A short sum that is written out runs several times as fast as XLA's reduction.
_WIDEST_UNROLLED = 16


def take(vector: Array, indices: Any) -> Array:
    return vector.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


class SparseMatrix(NamedTuple):
    """In a *plan*, the entries are indices into a source whose last element is zero."""

    table: Any
    table_columns: Any
    rest: Any
    rest_columns: Any
    rest_rows: Any

    @classmethod
    def plan(cls, count: int, rows: Any, columns: Any, sources: Any, zero: int) -> "SparseMatrix":
        """For `count` rows. `sources` may have leading axes, for entries with several factors."""
        order = np.argsort(rows, kind="stable")
        rows, columns, sources = (a[..., order].astype(np.int32) for a in (rows, columns, sources))
        lengths = np.bincount(rows, minlength=count)
        width = int(np.quantile(lengths, 1 - _LEAST_FILLED)) if count else 0
        place = np.arange(rows.size) - (np.cumsum(lengths) - lengths)[rows]
        fits = place < width
        table = np.full((*sources.shape[:-1], width, count), zero, np.int32)
        table_columns = np.zeros((width, count), np.int32)
        table[..., place[fits], rows[fits]] = sources[..., fits]
        table_columns[place[fits], rows[fits]] = columns[fits]
        return cls(table, table_columns, sources[..., ~fits], columns[~fits], rows[~fits])

    @classmethod
    def of_table(cls, entries: Array, columns: Array) -> "SparseMatrix":
        none = np.zeros(0, np.int32)
        return cls(entries, columns, jnp.zeros(0, entries.dtype), none, none)

    @classmethod
    def of_list(cls, count: int, rows: Array, columns: Array, entries: Array) -> "SparseMatrix":
        table = jnp.zeros((0, count), entries.dtype), np.zeros((0, count), np.int32)
        return cls(*table, *map(jnp.ravel, jnp.broadcast_arrays(entries, columns, rows)))

    def with_entries(self, change: Any) -> "SparseMatrix":
        return self._replace(table=change(self.table), rest=change(self.rest))

    @staging.traced_once
    def times(self, vector: Array) -> Array:
        if len(self.table) > _WIDEST_UNROLLED:
            product = jnp.sum(self.table * take(vector, self.table_columns), axis=0)
        else:
            product = jnp.zeros(self.table.shape[1], vector.dtype)
            for entries, columns in zip(self.table, self.table_columns, strict=True):
                product += entries * take(vector, columns)
        if not self.rest.size:
            return product
        return product.at[self.rest_rows].add(
            self.rest * take(vector, self.rest_columns),
            mode="promise_in_bounds",
            wrap_negative_indices=False,
        )
