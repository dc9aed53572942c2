"""The entropy method, which forms no matrix. docs/methods/smoothing.md has more."""

from .method import Smoothing

__all__ = ["Smoothing"]
