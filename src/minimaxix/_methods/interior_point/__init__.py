"""The default method: a primal-dual interior-point method on the epigraph."""

from .method import InteriorPoint
from .structured import with_structure

__all__ = ["InteriorPoint", "with_structure"]
