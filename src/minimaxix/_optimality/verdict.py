"""The interface behind which success is decided, by exact curvature or by measured curvature."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._model.problem import Problem
from .._status import Cause


class Candidate(NamedTuple):
    """A point that a solve has seen. The last three fields are those of its `Report`."""

    x: Array
    value: Array
    violation: Array
    error: Array
    is_feasible: Array
    multipliers: Any = None
    chosen: Array | None = None
    evidence: Any = None


class Assessment(NamedTuple):
    """A point as a verdict has judged it."""

    x: Array
    rows: Array
    multipliers: Array
    bound_multipliers: Array  # positive for an upper bound, negative for a lower one
    value: Array
    violation: Array
    error: Array
    scale: Array  # |F|, or more where rounding would otherwise exceed `tol` times it
    variation: Array  # zero if the weighted components have no slope or curvature
    active: Array  # for each row
    is_optimal: Array
    cause: Array  # of its not being so, where one is known
    leads: Array | None = None  # points from which F may go lower, in turn, or NaN
    zero: Array | None = None  # up to this, F counts as zero; NaN unless the point is feasible


def no_leads(x: Array) -> Array:
    return jnp.full((4, x.size), jnp.nan, x.dtype)


def blank(x: Array, multipliers: Array, is_exact: bool = False) -> Assessment:
    unknown, active = jnp.full((), jnp.nan, x.dtype), jnp.zeros(multipliers.shape, bool)
    nothing = (
        active,
        jnp.array(False),
        jnp.int32(Cause.NONE),
        *((no_leads(x), unknown) if is_exact else ()),
    )
    return Assessment(x, multipliers, multipliers, x, *[unknown] * 5, *nothing)


class Verdict(ABC):
    """Judges the points that a method reports.

    Attributes:
        takes_any_point: Whether it can judge a point that no step has reported.
    """

    takes_any_point: ClassVar[bool]

    def no_evidence(self, nothing: Assessment) -> Any:
        """Arrays like `Report.evidence`, from a `blank` assessment."""
        return None

    def softness(self, seen: Candidate) -> Any:
        """If the multipliers of `seen` solve a problem with softened kinks, how soft those are."""
        return None

    @abstractmethod
    def assess(self, problem: Problem, seen: Candidate, is_last: Array) -> tuple[Assessment, Any]:
        """The assessment, and the evaluations that it took. If `is_last`, it looks for a cause."""

    @abstractmethod
    def conclude(
        self, problem: Problem, point: Assessment, ending: "Ending"
    ) -> tuple[Assessment, Array, Array]:
        """For a solve that returns `point`: that point with all its rows, a status and a cause."""


class Ending(NamedTuple):
    """How the driver has ended a solve."""

    status: Array
    returned: Candidate
    latest: Candidate
    was_sloped: Array  # whether F has had a slope or a curvature at any step


def first_of(conditions: dict[Any, Any], otherwise: Any) -> Array:
    """The first key whose condition holds."""
    code = jnp.int32(otherwise)
    for key, condition in reversed(conditions.items()):
        code = code if condition is False else jnp.where(condition, jnp.int32(key), code)
    return code
