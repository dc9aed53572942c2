"""What the published methods have in common as methods."""

from typing import Any, ClassVar

from jax import Array

from ..._model.evaluations import Evaluations
from ..._model.problem import Problem
from ..._optimality.report import Report
from ..protocol import Method
from .rows import Model, stacked
from .settings import check_fields

# Convergence is linear, so each digit costs as many steps as the last: fewer are asked for than
# of a Newton method.
_TOL_FLOAT64, _TOL_FLOAT32 = 1e-6, 1e-4
_MAX_STEPS = 2000  # several times the longest run that succeeds on the reference problems

# All three papers with a usable stopping test take a quantity below this for zero.
PUBLISHED_TOL = 1e-5


class PublishedMethod(Method):
    """A method whose `init` evaluates the rows once, and whose steps converge linearly."""

    # An early working set can take dozens of short steps to change.
    patience = 60
    _default_tols = _TOL_FLOAT64, _TOL_FLOAT32
    _takes_equalities: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_fields(self)

    def check(self, problem: Problem) -> None:
        if problem.n_eq and not self._takes_equalities:
            raise ValueError(
                f"{type(self).__name__} cannot take eq: it moves through the interior of the"
                " feasible set, and an equality leaves none. Use method=mx.InteriorPoint() or"
                " mx.AdaptiveNCP()."
            )
        super().check(problem)

    def initial_evaluations(self, problem: Problem) -> Evaluations:
        return Evaluations(values=1)

    def default_max_steps(self, dtype: Any) -> int:
        return _MAX_STEPS


def report(problem: Problem, model: Model, mu: Array, used: Evaluations, **flags: Any) -> Report:
    """The report on the model's point, given the unscaled multipliers `mu` of one-sided rows."""
    point = model.x, model.rows, stacked(problem, mu)
    return Report(*point, jacobian=model.jacobian, evaluations=used, **flags)
