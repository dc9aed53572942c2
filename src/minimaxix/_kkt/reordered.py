"""The banded factorisation of a sparse matrix, after reordering."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._linalg.banded import BandedFactor
from .._linalg.sparse import take
from .._tracing.sparsity import Sets


@dataclass(frozen=True, eq=False)
class Band:
    """The order of Cuthill and McKee, unless the variables' own gives as narrow a band."""

    order: np.ndarray
    place: np.ndarray
    width: int

    name = "banded"

    @classmethod
    def of(cls, coupling: Sets) -> "Band":
        rows, columns = coupling.nonzero()

        def under(order: np.ndarray) -> "Band":
            place = np.argsort(order).astype(np.int32)
            return cls(order, place, int(np.max(place[rows] - place[columns])))

        own = np.arange(coupling.shape[0], dtype=np.int32)
        orders = own, reverse_cuthill_mckee(coupling, symmetric_mode=True).astype(np.int32)
        return min(map(under, orders), key=lambda band: band.width)

    @property
    def size(self) -> int:
        return (self.width + 1) * self.order.size

    @property
    def operations(self) -> float:
        return float(self.order.size) * self.width**2

    @property
    def terms(self) -> int:
        return self.width + 1

    def describe(self) -> str:
        return f"banded, with a bandwidth of {self.width} after reordering"

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        rows, columns = self.place[rows], self.place[columns]
        return np.abs(rows - columns) * self.order.size + np.minimum(rows, columns)

    def factor(self, entries: Array, diagonal: Array, dense_rows: Array) -> "_Reordered":
        band = entries.reshape(self.width + 1, -1)
        band = jnp.concatenate([band[:1] + take(diagonal, self.order)[None, :], band[1:]])
        return _Reordered(BandedFactor.of(band, dense_rows[:, self.order]), self.order, self.place)


class _Reordered(NamedTuple):
    factor: BandedFactor
    order: Any
    place: Any

    @property
    def is_valid(self) -> Array:
        return self.factor.is_valid

    def solve(self, vector: Array) -> Array:
        return take(self.factor.solve(take(vector, self.order)), self.place)
