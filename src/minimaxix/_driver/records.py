"""What goes into a solve and what comes out, in flat arrays."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._methods.protocol import Method
from .._optimality.estimate import Estimate
from .._optimality.verdict import Assessment


@dataclass(frozen=True)
class Settings:
    """The choices that are compiled into the loop."""

    method: Method
    history_length: int | None = None
    verbose: bool = False
    has_hard_kinks: bool = False  # which are not lifted, and from which a nonsmooth method goes on
    is_grouped: bool = False  # whether it runs `in_groups`


class Trail(NamedTuple):
    value: Array
    violation: Array
    kkt_error: Array
    x: Array

    def recorded(self, step: Array, point: Estimate | Assessment) -> "Trail":
        entry = Trail(point.value, point.violation, point.error, point.x)
        return jax.tree.map(lambda old, new: old.at[step].set(new, mode="drop"), self, entry)


class Account(NamedTuple):
    """The work and the history of a solve so far."""

    steps: Array
    evaluations: Array
    trail: Trail | None

    @classmethod
    def opened(cls, settings: Settings, x: Array) -> "Account":
        trail = None
        if settings.history_length is not None:
            column = jnp.full(settings.history_length, jnp.nan, x.dtype)
            trail = Trail(column, column, column, jnp.full((column.size, x.size), jnp.nan, x.dtype))
        return cls(jnp.int32(0), jnp.zeros(3, jnp.int32), trail)

    def charged(self, evaluations: Array) -> "Account":
        return self._replace(evaluations=self.evaluations + evaluations)


class Outcome(NamedTuple):
    """The result of a solve, in flat arrays."""

    point: Assessment
    status: Array
    cause: Array
    account: Account
    softness: Any = None  # of the kinks in the problem that the multipliers solve
    states: Any = ()  # of the terms that search
