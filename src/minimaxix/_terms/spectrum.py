"""A traced function of eigenvalues or singular values, which have kinks where they meet."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
from jax import Array, lax

from .._tracing.program import Program
from .._tracing.rewriting import has_spectra, softened, spectral_sizes
from .softening import Blur, Softness
from .traced import Traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spectrum(Traced):
    """Exact, unless it has `widths`, one for each matrix, or a `softness` that sets them."""

    widths: Array | None = None
    softness: Softness | None = None

    @property
    def is_softenable(self) -> bool:
        return has_spectra(self.program)  # hoisting may have removed them all

    def kink_sizes(self, softness: Softness) -> Array:
        return spectral_sizes(self.program, self.constants, softness.points[0])

    def softened(self, blur: Blur | None) -> Self:
        return replace(self, widths=None if blur is None else blur.widths, softness=None)

    def at_softness(self, softness: Softness | None) -> Self:
        return replace(self, softness=softness)

    def _to_run(self) -> tuple[Program, list[Any]]:
        widths = self.widths
        if self.softness is not None:
            fixed, softness = lax.stop_gradient((self, self.softness))
            widths = softness.widths(fixed.kink_sizes(softness))
        if widths is None or not widths.size:
            return self.program, self.constants
        return softened(self.program, widths), [widths, *self.constants]
