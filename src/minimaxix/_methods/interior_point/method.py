"""The settings of the interior-point method."""

import numbers
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

from jax import Array, lax

from ..._kkt.choice import with_structure
from ..._model.evaluations import Evaluations
from ..._model.problem import Problem
from ..._optimality.report import Report
from ..protocol import Method
from . import working_set
from .barrier import Barrier, Iterate, Memory
from .start import first_evaluations, first_iterate, first_memory
from .step import step


class State(NamedTuple):
    iterate: Iterate
    memory: Memory
    working: working_set.Choice | None


# Each diagonal adds operations to the compiled program.
_LARGEST_BANDWIDTH = 64


@dataclass(frozen=True, kw_only=True)
class InteriorPoint(Method):
    """The default: a primal-dual interior-point method with exact Hessians.

    It takes every kind of constraint, from any start, and never evaluates a function outside
    the bounds. Each step factors one n-by-n matrix, whose sparsity it finds by itself above 100
    variables.

    Attributes:
        bandwidth: Needed only for a chain whose structure is not found: the greatest distance in
            the flattened x between two variables that share a second derivative, a constraint or a
            component. A function with at most 32 outputs may return sums over the whole chain. A
            bandwidth that is too small ends the solve as `STALLED`.
    """

    bandwidth: int | None = None

    patience: ClassVar[int] = 10
    leaves_saddles: ClassVar[bool] = True
    _follows_changes: ClassVar[bool] = True
    _is_relieved_at_kinks: ClassVar[bool] = True
    _takes_guards: ClassVar[bool] = True
    _resumes_quickly: ClassVar[bool] = True

    def __post_init__(self) -> None:
        given = self.bandwidth
        if given is None:
            return
        if isinstance(given, bool) or not isinstance(given, numbers.Integral):
            raise TypeError(f"bandwidth must be an integer that is not traced; got {given!r}.")
        if not 0 <= given <= _LARGEST_BANDWIDTH:
            raise ValueError(
                f"bandwidth must be from 0 to {_LARGEST_BANDWIDTH}; got {given}. For wider"
                " coupling, leave it out."
            )
        object.__setattr__(self, "bandwidth", int(given))

    @property
    def is_dense(self) -> bool:
        return self.bandwidth is None

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self.bandwidth is not None and not problem.modes.reverse:
            raise ValueError(
                "With a bandwidth, the functions need reverse-mode derivatives, which"
                " lax.while_loop lacks. Use lax.scan, or method=mx.InteriorPoint() without it."
            )

    def _prepared(self, problem: Problem) -> Problem:
        return with_structure(problem, self.bandwidth)

    def _system(self, problem: Problem) -> tuple[str, str]:
        return ("dense", "") if problem.structure is None else problem.structure.describe()

    def initial_evaluations(self, problem: Problem) -> Evaluations:
        return first_evaluations(problem)

    def init(self, problem: Problem, x: Array) -> State:
        if problem.is_cold is None or problem.warm_multipliers is None:
            return self._first_state(problem, x)
        warm = partial(self._first_state, problem, x)
        cold = partial(self._first_state, replace(problem, warm_multipliers=None), x)
        return lax.cond(problem.is_cold, cold, warm)

    def _first_state(self, problem: Problem, x: Array) -> State:
        working, multipliers = None, problem.warm_multipliers
        if self.chosen_count(problem):
            working, multipliers = working_set.first(problem, x)
        barrier = Barrier(problem.one_sided().restricted(working.chosen if working else None))
        iterate = first_iterate(barrier, self.linearise, x, multipliers)
        if working and not any(term.is_softenable for term in problem.terms):  # those change
            iterate = iterate._replace(tried=working_set.untried(barrier.problem))
        return State(iterate, first_memory(iterate.x), working)

    def step(self, problem: Problem, state: State) -> tuple[State, Report]:
        (iterate, memory, working), view = state, problem.one_sided()
        if working:
            iterate, working, view = working_set.renewed(view, iterate, working)
        iterate, memory, report = step(Barrier(view), self.linearise, iterate, memory)
        chosen = working.chosen if working else None
        return State(iterate, memory, working), replace(report, chosen=chosen)
