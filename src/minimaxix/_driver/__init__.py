"""The driver. It owns the best point, the stopping rules, the history and the statuses."""

from .records import Outcome, Settings
from .rounds import run

__all__ = ["Outcome", "Settings", "run"]
