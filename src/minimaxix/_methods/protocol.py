"""What the loop asks of a method."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .._kkt.dense import DENSE_LIMIT, DenseSystem
from .._kkt.matrix_free import MatrixFreeSystem
from .._kkt.protocol import System
from .._model.evaluations import Evaluations
from .._model.problem import Problem
from .._optimality.exact import ExactVerdict
from .._optimality.report import Report
from .._optimality.verdict import Verdict

# The check forms matrices with up to this many entries even for a method that needs none.
_AFFORDABLE_ENTRIES = 10**7
_MAX_STEPS = 500  # a backstop: a Newton method that converges mostly takes tens of steps


class Method(ABC):
    """The protocol of a method: immutable, hashable settings, and two pure functions.

    Subclass it as a frozen dataclass. A method proposes points and multipliers, and a check of
    the optimality conditions, which evaluates the problem itself, decides about them.

    Attributes:
        Report: The record that `step` returns beside the new state.
        patience: After this many steps in a row without progress, the solve has stalled.
        leaves_saddles: Whether the method follows negative curvature. The check looks for it
            either way. If true, a solve that stalls at a saddle goes on from beside it.
        is_dense: Whether the method forms n-by-n matrices.
    """

    Report: ClassVar[type[Report]] = Report
    patience: ClassVar[int] = 30  # a method need not improve on its best point at every step
    leaves_saddles: ClassVar[bool] = False
    # Whether the functions may change a little between steps, as soft spectra do.
    _follows_changes: ClassVar[bool] = False
    # Whether a solve that it leaves at a kink goes on with a nonsmooth method.
    _is_relieved_at_kinks: ClassVar[bool] = False
    _takes_guards: ClassVar[bool] = False  # whether it gains by the hidden limits of a term
    # Whether it goes on well from a rough solution, so that early rounds of a search may be rough.
    _resumes_quickly: ClassVar[bool] = False
    # Whether its state lives on the host, so that a batch cannot step in lockstep.
    _is_on_host: ClassVar[bool] = False
    # For float64, half its digits. For float32 that would be too few, so about 400 roundings.
    _default_tols: ClassVar[tuple[float, float]] = 1e-8, 5e-5

    @property
    def is_dense(self) -> bool:
        return True

    @abstractmethod
    def init(self, problem: Problem, x: Array) -> Any:
        """The first state, which may be any pytree of arrays. `x` is flat and within the bounds."""

    @abstractmethod
    def step(self, problem: Problem, state: Any) -> tuple[Any, Any]:
        """The next state, and a `Report` on the point that `state` held."""

    def check(self, problem: Problem) -> None:
        """Raise `ValueError`, naming a method that can, if this one cannot take `problem`."""
        if self.is_dense and problem.structure is None and problem.n > DENSE_LIMIT:
            raise ValueError(
                f"x0 has {problem.n} variables, but {type(self).__name__} forms dense n-by-n"
                f" matrices and takes at most {DENSE_LIMIT}. Use method=mx.InteriorPoint() if the"
                " problem is sparse, or else method=mx.Smoothing()."
            )

    def linearise(self, problem: Problem, x: Array, multipliers: Array) -> System:
        """The kind of KKT system with which to check and differentiate a solution."""
        if problem.structure is not None:
            return problem.structure.system(problem, x, multipliers)
        if self.is_dense or problem.n * (problem.n + problem.n_rows) <= _AFFORDABLE_ENTRIES:
            return DenseSystem.at(problem, x, multipliers)
        return MatrixFreeSystem(problem, x, multipliers)

    def chosen_count(self, problem: Problem) -> int | None:
        """How many indices `Report.chosen` holds, if a report does not cover all the rows."""
        return sum(problem.working_counts) or None

    def _prepared(self, problem: Problem) -> Problem:
        """The problem with any lifted kinks, `structure` and `working_counts`."""
        return problem

    def _system(self, problem: Problem) -> tuple[str, str]:
        """For `verbose`: the kind of KKT system, if the method has a choice, and any details."""
        return "", ""

    def _verdict(self) -> Verdict:
        return ExactVerdict(self.linearise, self.leaves_saddles, self._follows_changes)

    def _finish(self, state: Any) -> None:
        """Release what `init` has set up outside the state."""
        return

    def initial_evaluations(self, problem: Problem) -> Evaluations:
        """What `init` evaluates."""
        return Evaluations()

    def default_tol(self, dtype: Any) -> float:
        """The tolerance when the caller gives none."""
        double, single = self._default_tols
        return double if jnp.finfo(dtype).bits == 64 else single

    def default_max_steps(self, dtype: Any) -> int:
        """The step limit when the caller gives none."""
        return _MAX_STEPS


def checked_step(method: Method, problem: Problem, state: Any) -> tuple[Any, Report]:
    """`method.step`. What a user's method returns is checked, as the loop's errors are obscure."""
    result, name = method.step(problem, state), f"{type(method).__name__}.step"
    if type(method).step.__module__.startswith("minimaxix."):
        return result
    import chex  # here, as it is slow to import

    if not (
        isinstance(result, tuple | list) and len(result) == 2 and isinstance(result[1], Report)
    ):
        raise TypeError(f"{name} must return the pair (state, self.Report(x, rows, multipliers)).")
    new, report = result
    cure = "a state with the structure and the shapes of the one from init"
    try:
        chex.assert_trees_all_equal_shapes(*jax.tree.map(jnp.asarray, (state, new)))
        cure = f"a Report whose x is flat, with the shape ({problem.n},)"
        chex.assert_shape(report.x, (problem.n,))
        cure = f"a Report whose rows and multipliers have the shape ({problem.n_rows},)"
        if report.estimate is None:
            chex.assert_shape([report.rows, report.multipliers], (problem.n_rows,))
    except (AssertionError, ValueError) as error:
        raise TypeError(f"{name} must return {cure}.") from error
    return new, report
