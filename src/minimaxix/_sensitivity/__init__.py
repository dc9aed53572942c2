"""Derivatives of a solution, by implicit differentiation of the KKT conditions."""

from .rule import attach, solve_flat

__all__ = ["attach", "solve_flat"]
