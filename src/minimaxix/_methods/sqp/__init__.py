"""Sequential quadratic programming on first derivatives. docs/methods/quasi-newton.md has more."""

from .method import QuasiNewton

__all__ = ["QuasiNewton"]
