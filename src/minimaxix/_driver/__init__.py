"""The driver. It owns the best point, the stopping rules, the history and the statuses."""

from .batches import is_grouped, is_tiny, run_in_batch
from .records import Outcome, Settings
from .rounds import run

__all__ = ["Outcome", "Settings", "is_grouped", "is_tiny", "run", "run_in_batch"]
