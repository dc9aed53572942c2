"""Pictures of solves. Each function draws on `ax`, or on a new figure, and returns the axes.

They need matplotlib: `pip install matplotlib`.
"""

from ._components import components
from ._convergence import convergence
from ._landscape import landscape
from ._minima import minima
from ._worst import worst

__all__ = ["components", "convergence", "landscape", "minima", "worst"]
