"""The adaptive QP-free method of Su, Liu and Lu (2023). Equation numbers are the paper's.

The method works on the epigraph: X = (x, t), and the rows h are f - t and the constraints.
"""

from .method import AdaptiveNCP

__all__ = ["AdaptiveNCP"]
