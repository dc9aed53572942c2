"""The default method: a primal-dual interior-point method on the epigraph."""

from .method import InteriorPoint

__all__ = ["InteriorPoint"]
