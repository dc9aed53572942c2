"""Minimax optimisation in JAX: minimise max_i f_i(x) under constraints."""

from . import compat, plot, problems
from ._api.lexicographic import lexicographic
from ._api.multistart import multistart
from ._api.multistart.result import Minimum, Multistart
from ._api.over import over
from ._api.solution import History, Multipliers, Solution
from ._api.solve import solve
from ._methods.interior_point import InteriorPoint
from ._methods.protocol import Method
from ._methods.published.adaptive_ncp import AdaptiveNCP
from ._methods.published.gradient_projection import GradientProjection
from ._methods.published.qp_free import QPFree
from ._methods.published.sub_feasible import SubFeasible
from ._methods.smoothing import Smoothing
from ._methods.sqp import QuasiNewton
from ._model.evaluations import Evaluations
from ._status import Status
from ._terms.band import Worst
from ._terms.black_box import black_box

__all__ = [
    "AdaptiveNCP",
    "Evaluations",
    "GradientProjection",
    "History",
    "InteriorPoint",
    "Method",
    "Minimum",
    "Multipliers",
    "Multistart",
    "QPFree",
    "QuasiNewton",
    "Smoothing",
    "Solution",
    "Status",
    "SubFeasible",
    "Worst",
    "black_box",
    "compat",
    "lexicographic",
    "multistart",
    "over",
    "plot",
    "problems",
    "solve",
]
