"""The exchange method for bands: a finite solve on samples, then a search for higher points.

The sampled problem is a relaxation, so its optimum is a lower bound. The search gives the true
value at its solution, an upper bound. Success is when the two meet.
"""

from .findings import Findings
from .rounds import run

__all__ = ["Findings", "run"]
