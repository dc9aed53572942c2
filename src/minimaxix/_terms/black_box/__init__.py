"""Functions that JAX cannot trace."""

from .marking import BlackBox, black_box
from .memo import Memo, digest
from .term import Simulated

__all__ = ["BlackBox", "Memo", "Simulated", "black_box", "digest"]
