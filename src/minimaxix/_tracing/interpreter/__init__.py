"""Run a jaxpr in NumPy, and compile it once it is hot.

XLA takes seconds to compile a solver that NumPy runs in milliseconds. `tiered` chooses between the
two by the `costs` that it counts, `machine` runs the equations, and `table` finds the rule for each
among those of `elementwise`, `arrays`, `indexing`, `algebra` and `callbacks`.
"""

from .table import evaluate
from .tiered import Tiered, is_debugging, is_on_one_cpu

__all__ = ["Tiered", "evaluate", "is_debugging", "is_on_one_cpu"]
