"""Functions that JAX cannot trace."""

from .marking import BlackBox, black_box
from .memo import Memo, Query
from .term import Simulated

__all__ = ["BlackBox", "Memo", "Query", "Simulated", "black_box"]
