"""Dependency sets, as the rows of a sparse boolean matrix: one for each entry of an array."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

Sets = Any  # a `scipy.sparse.csr_array` of truth values

# An array with more entries is not followed, as its indices alone would fill half a gigabyte.
_LARGEST_ARRAY = 10**8


class TooDenseError(Exception):
    """The pattern is too full to be worth finding."""


def check_size(shape: Sequence[int]) -> None:
    if math.prod(shape) > _LARGEST_ARRAY:
        raise TooDenseError


def numbering(shape: Sequence[int], first: int = 0) -> np.ndarray:
    """The flat index of each entry of an array."""
    check_size(shape)
    return np.arange(first, first + math.prod(shape), dtype=np.int32).reshape(shape)


def collapsed(shape: Sequence[int], axes: Any) -> list[int]:
    """The shape after a reduction that keeps its axes."""
    return [1 if axis in axes else size for axis, size in enumerate(shape)]


def true_at(rows: Any, columns: Any, shape: tuple[int, int]) -> Sets:
    """The matrix that is true at these pairs, which are broadcast against each other."""
    check_size(np.broadcast(rows, columns).shape)
    rows, columns = (np.ravel(part) for part in np.broadcast_arrays(rows, columns))
    return sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), shape)


def stacked(parts: Sequence[Sets]) -> Sets:
    return parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")


class Algebra(NamedTuple):
    """Operations on sets of `width` columns. `longest` limits their mean length, `most` the sum."""

    width: int
    longest: int
    most: int

    def empty(self, size: int) -> Sets:
        return sparse.csr_array((size, self.width), dtype=bool)

    def of(self, info: Any) -> Sets:
        """The sets of an array, which are empty if it has none."""
        return self.empty(math.prod(info.shape)) if info.sets is None else info.sets

    def take(self, sets: Sets, at: np.ndarray) -> Sets:
        """The sets at these indices, where -1 stands for an empty one."""
        at = np.ravel(at)
        sets = stacked([sets, self.empty(1)]) if at.min(initial=0) < 0 else sets
        self.check_budget(np.diff(sets.indptr)[at].sum(dtype=np.int64), at.size)
        return sets[at]

    def unions(self, choice: Sets, sets: Sets) -> Sets:
        """For each row of `choice`, the union of the sets that it picks."""
        members = np.diff(sets.indptr)[choice.indices].sum(dtype=np.int64)
        self.check_budget(members, max(choice.shape))
        return choice @ sets

    def broadcast(self, sets: Sets, old: Sequence[int], new: Sequence[int]) -> Sets:
        """The sets of an array that is broadcast."""
        if math.prod(old) == math.prod(new):
            return sets
        self.check_budget(sets.nnz * (math.prod(new) // math.prod(old)), math.prod(new))
        return self.take(sets, np.broadcast_to(numbering(old), new))

    def union_along(self, sets: Sets, shape: Sequence[int], axes: Any) -> tuple[Sets, np.ndarray]:
        """The unions along some axes, and for each entry the index of its union."""
        if not len(axes):
            return sets, numbering(shape)
        groups = numbering(collapsed(shape, axes))
        choice = true_at(groups, numbering(shape), (groups.size, math.prod(shape)))
        return self.unions(choice, sets), np.broadcast_to(groups, shape)

    def check_budget(self, members: Any, size: int) -> None:
        if members > min(self.longest * max(size, self.width), self.most):
            raise TooDenseError
