"""The sizes of a region's samples and of its search."""

import math
from dataclasses import dataclass

from ..band.grid import Outline

# Samples that never move. They keep x from straying where no peak watches.
_FIXED_SAMPLES = 32
# Ascents that run side by side: for a JAX function, and for one whose every call counts.
_LANES, _HOST_LANES = 32, 4
# A start is the highest of this many points over the dimension, if that is few enough to tell.
_SCREENED, _FEW_DIMENSIONS = 64, 10


@dataclass(frozen=True)
class WideOutline(Outline):
    """Here `points` has one entry: how many fresh points a search draws."""

    @property
    def n_samples(self) -> int:
        return 3 * self.n_peaks + _FIXED_SAMPLES

    @property
    def lanes(self) -> int:
        return _LANES if self.is_cheap else _HOST_LANES

    @property
    def group(self) -> int:
        """Of how many points a start is the highest."""
        return _SCREENED // self.dimension if self.dimension <= _FEW_DIMENSIONS else 1

    @property
    def n_starts(self) -> int:
        """The fewest fresh ascents of a search."""
        return max(self.lanes // 2, math.ceil(self.points[0] / self.group) if self.points else 0)
