"""A band that no grid covers: a box of many dimensions, or one that constraints cut down.

It is solved by the same exchange as a `Band`, but its search runs local ascents from scattered
points. So its worst case is the largest that they have found.
"""

from .outline import WideOutline
from .space import Cuts
from .term import Region

__all__ = ["Cuts", "Region", "WideOutline"]
