"""How the loop of steps learns that it is to stop."""

from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._status import Cause
from .call import Handle, News
from .callbacks import call_host

_ALIGNMENT = 64  # on a CPU, JAX shares a NumPy array that starts at a multiple of this many bytes


class Watch(Protocol):
    def reason(self) -> Cause | None:
        """In Python: `None` unless the solve is to stop."""

    def says_stop(self, news: News) -> Array:
        """Asked once in each step."""

    def cause(self, after: Array) -> Array:
        """Why the solve was stopped, or 0. It is asked once `after` is known."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Flag:
    """Memory that the running program shares with Python, which costs a step one load.

    Where JAX copies the array instead, the solve runs to its end as if there were no flag.
    """

    cells: Any

    @classmethod
    def lowered(cls) -> "Flag":
        room = np.zeros(2 * _ALIGNMENT, bool)
        return cls(room[-room.ctypes.data % _ALIGNMENT :][:2])

    def set(self) -> None:
        self.cells[:] = True

    def reason(self) -> Cause | None:
        return Cause.NONE if self.cells[0] else None

    def says_stop(self, news: News) -> Array:
        # XLA would read a fixed cell only once, ahead of the loop. This index is clamped to 0 or 1.
        return lax.dynamic_slice(self.cells, [news.steps], [1], allow_negative_indices=False)[0]

    def cause(self, after: Array) -> Array:
        return jnp.int32(0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Reporter:
    """Tells the `Call` about each step."""

    handle: Handle

    def reason(self) -> Cause | None:
        halt = self.handle.call.halt
        return halt.cause if halt.is_over() else None

    def says_stop(self, news: News) -> Array:
        answer = lambda handle, news: handle.call.hear(news)
        return call_host(answer, jax.ShapeDtypeStruct((), bool), self.handle, news)

    def cause(self, after: Array) -> Array:
        answer = lambda handle, _: handle.call.halt.cause
        return call_host(answer, jax.ShapeDtypeStruct((), np.int32), self.handle, after)
