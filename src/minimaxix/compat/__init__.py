"""MATLAB's `fminimax` and `fgoalattain`, as thin layers over `solve`.

They keep MATLAB's argument order, conventions and field names. They compute in float64 whatever
JAX's default is, and return NumPy arrays. For `jit`, `vmap` and `grad`, use `solve`.
"""

from ._observer import OptimValues
from ._results import GoalResult, Lambda, MinimaxResult, Output
from ._solvers import fgoalattain, fminimax

__all__ = [
    "GoalResult",
    "Lambda",
    "MinimaxResult",
    "OptimValues",
    "Output",
    "fgoalattain",
    "fminimax",
]
