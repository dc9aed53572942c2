"""Kinks that the solver lifts: maxima, norms and sums of the largest, within a traced function."""

from .term import lifted

__all__ = ["lifted"]
