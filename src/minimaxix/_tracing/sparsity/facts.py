"""What is known of each array of a program, and which constants that knowledge has read."""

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


def _nothing() -> None:
    return None


@dataclass(frozen=True)
class Facts:
    """Values are computed on demand, so that a constant is read only if the pattern needs it.

    Attributes:
        value: Gives the array, unless its origin is unknown.
        nonzero: Gives a mask of the entries that can differ from zero, or `None` for all.
        is_rounded: Whether it comes from arithmetic, whose last digits a compiler may change.
        sets: The entries of the program's input on which each entry depends, or `None`.
    """

    shape: tuple[int, ...]
    origin: Origin = Origin.UNKNOWN
    value: Callable[[], Any] = _nothing
    nonzero: Callable[[], np.ndarray | None] = _nothing
    is_rounded: bool = False
    sets: Sets | None = None

    @property
    def is_known(self) -> bool:
        return self.origin < Origin.UNKNOWN

    @classmethod
    def computed(
        cls,
        shape: tuple[int, ...],
        origin: Origin,
        value: Callable[[], Any],
        is_rounded: bool = False,
    ) -> "Facts":
        if origin == Origin.UNKNOWN:
            return cls(shape)
        value = cache(value)
        nonzero = (lambda: np.asarray(value()) != 0) if origin == Origin.EXACT else _nothing
        return cls(shape, origin, value, nonzero, is_rounded)

    @classmethod
    def built_in(cls, array: Any) -> "Facts":
        """A literal, or a constant that the program's fingerprint covers."""
        origin = Origin.UNKNOWN if _is_hidden(array) else Origin.EXACT
        return cls.computed(np.shape(array), origin, lambda: array)


def if_sparse(mask: np.ndarray | None) -> np.ndarray | None:
    return mask if mask is not None and np.count_nonzero(mask) <= _MOST_FILLED * mask.size else None


def _zeros(array: Any) -> np.ndarray | None:
    return if_sparse(np.asarray(array) != 0)


def _is_hidden(array: Any) -> bool:
    return isinstance(array, jax.core.Tracer) or jnp.issubdtype(
        jax.typeof(array).dtype, jax.dtypes.extended
    )


class Readings:
    """Digests of what a pattern has read of the constants. It holds wherever they all recur."""

    def __init__(self, constants: Sequence[Any]):
        self._hidden = list(map(_is_hidden, constants))
        self._digests: dict[tuple[int, Callable[[Any], Any]], Hashable] = {}

    def facts(self, index: int, constant: Any) -> Facts:
        def read(view: Callable[[Any], Any]) -> Any:
            self._digests[index, view] = _digest(seen := view(constant))
            return seen

        if self._hidden[index]:
            return Facts(np.shape(constant))
        is_float = jnp.issubdtype(jax.typeof(constant).dtype, jnp.inexact)
        value, nonzero = (cache(partial(read, view)) for view in (np.asarray, _zeros))
        return Facts(np.shape(constant), Origin.DATA if is_float else Origin.EXACT, value, nonzero)

    def hold_for(self, constants: Sequence[Any]) -> bool:
        return self._hidden == list(map(_is_hidden, constants)) and all(
            _digest(view(constants[index])) == digest
            for (index, view), digest in self._digests.items()
        )


def _digest(array: np.ndarray | None) -> Hashable:
    if array is None:
        return None
    content = np.packbits(array) if array.dtype == bool else array
    return array.dtype, hashlib.blake2b(content.tobytes()).digest()
