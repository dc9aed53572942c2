"""`lexicographic`, a loop of solves that settles what lies below the peak."""

from .entry import lexicographic

__all__ = ["lexicographic"]
