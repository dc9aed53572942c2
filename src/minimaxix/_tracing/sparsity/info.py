"""What is known of each array of a program, and which constants were read to find it out."""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .sets import Sets

# The zeros of an array count only if at most this share of it is not zero. Fewer may be an
# accident of the data, and the next data would then need a new compilation.
_MOST_FILLED = 0.25


class Origin(IntEnum):
    """What the value of an array follows from."""

    EXACT = 0  # the program itself, integers and masks
    DATA = 1  # floats among the constants
    UNKNOWN = 2  # x, or a tracer


@dataclass(frozen=True)
class ArrayInfo:
    """What is known of one array. Values are lazy, so that a constant is read only if needed.

    Attributes:
        value: Gives the array, unless its origin is unknown.
        nonzero: Gives a mask of the entries that can differ from zero, or `None` for all.
        is_rounded: Whether it comes from arithmetic, whose last digits a compiler may change.
        sets: The entries of the program's input on which each entry depends, or `None`.
    """

    shape: tuple[int, ...]
    origin: Origin = Origin.UNKNOWN
    value: Callable[[], Any] = lambda: None
    nonzero: Callable[[], np.ndarray | None] = lambda: None
    is_rounded: bool = False
    sets: Sets | None = None

    @property
    def is_known(self) -> bool:
        return self.origin < Origin.UNKNOWN

    @classmethod
    def computed(
        cls, shape: Any, origin: Origin, value: Callable[[], Any], is_rounded: bool = False
    ) -> "ArrayInfo":
        if origin == Origin.UNKNOWN:
            return cls(shape)
        value = cache(value)
        nonzero = (lambda: np.asarray(value()) != 0) if origin == Origin.EXACT else lambda: None
        return cls(shape, origin, value, nonzero, is_rounded)

    @classmethod
    def of_literal(cls, array: Any) -> "ArrayInfo":
        """A literal, or a constant that the program's fingerprint covers."""
        origin = Origin.UNKNOWN if _is_unreadable(array) else Origin.EXACT
        return cls.computed(np.shape(array), origin, lambda: array)


def if_sparse(mask: np.ndarray | None) -> np.ndarray | None:
    return mask if mask is not None and np.count_nonzero(mask) <= _MOST_FILLED * mask.size else None


def _sparse_mask(array: Any) -> np.ndarray | None:
    return if_sparse(np.asarray(array) != 0)


def _is_unreadable(array: Any) -> bool:
    is_key = jnp.issubdtype(jax.typeof(array).dtype, jax.dtypes.extended)
    return is_key or isinstance(array, jax.core.Tracer)


class Readings:
    """Digests of what the analysis read of the constants. Its result holds while they match."""

    def __init__(self, constants: Sequence[Any]):
        self._unreadable = list(map(_is_unreadable, constants))
        self._digests: dict[tuple[int, Callable[[Any], Any]], Hashable] = {}

    def info(self, index: int, constant: Any) -> ArrayInfo:
        def read(view: Callable[[Any], Any]) -> Any:
            self._digests[index, view] = digest_of(seen := view(constant))
            return seen

        if self._unreadable[index]:
            return ArrayInfo(np.shape(constant))
        is_float = jnp.issubdtype(jax.typeof(constant).dtype, jnp.inexact)
        origin = Origin.DATA if is_float else Origin.EXACT
        value, nonzero = (cache(partial(read, view)) for view in (np.asarray, _sparse_mask))
        return ArrayInfo(np.shape(constant), origin, value, nonzero)

    def hold_for(self, constants: Sequence[Any]) -> bool:
        return self._unreadable == list(map(_is_unreadable, constants)) and all(
            digest_of(view(constants[index])) == digest
            for (index, view), digest in self._digests.items()
        )


def digest_of(array: np.ndarray | None) -> Hashable:
    if array is None:
        return None
    content = np.packbits(array) if array.dtype == bool else array
    return array.dtype, hashlib.blake2b(content.tobytes()).digest()
