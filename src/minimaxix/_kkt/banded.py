"""The factorisation of a matrix whose entries lie near its diagonal, in some order."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg.banded import BandedFactor
from .._linalg.sparse import take
from .patterns import Patterns
from .protocol import SparseFactor


@dataclass(frozen=True, eq=False)
class Banded:
    """A `Factoriser` that stores diagonal after diagonal.

    Attributes:
        order: Of the variables, or `None` for their own.
    """

    n: int
    width: int
    order: np.ndarray | None = None

    name: ClassVar[str] = "banded"
    is_on_host: ClassVar[bool] = False

    @classmethod
    def plan(cls, patterns: Patterns) -> Self:
        return cls(patterns.coupling.shape[0], patterns.bandwidth, patterns.order)

    @property
    def size(self) -> int:
        return (self.width + 1) * self.n

    @property
    def operations(self) -> float:
        return float(self.n) * self.width**2

    @property
    def terms(self) -> int:
        return self.width + 1

    def describe(self) -> str:
        return f"banded, with a bandwidth of {self.width} after reordering"

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if self.order is not None:
            rows, columns = np.argsort(self.order)[np.stack([rows, columns])]
        return np.abs(rows - columns) * self.n + np.minimum(rows, columns)

    def factor(self, entries: Array, diagonal: Array, dense_rows: Array) -> SparseFactor:
        diagonals, order = entries.reshape(self.width + 1, -1), self.order
        if order is not None:
            plain = Banded(self.n, self.width)
            factor = plain.factor(entries, take(diagonal, order), dense_rows[:, order])
            return _Reordered(factor, order, np.argsort(order).astype(np.int32))
        diagonals = jnp.concatenate([diagonals[:1] + diagonal[None, :], diagonals[1:]])
        return BandedFactor.of(diagonals, dense_rows)


class _Reordered(NamedTuple):
    factor: SparseFactor
    order: Any
    place: Any

    @property
    def is_valid(self) -> Array:
        return self.factor.is_valid

    def solve(self, vector: Array) -> Array:
        return take(self.factor.solve(take(vector, self.order)), self.place)
