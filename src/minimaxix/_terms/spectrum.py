"""A traced function of eigenvalues or singular values, which have kinks where they meet."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
from jax import Array, lax

from .._tracing.program import Program
from .._tracing.rewriting import has_spectra, softened, spectral_sizes
from .term import Term, widths_for
from .traced import Traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spectrum(Traced):
    """Exact, unless it has `widths`, one for each matrix, or a `softness` that sets them at x."""

    widths: Array | None = None
    softness: Array | None = None

    @property
    def is_softenable(self) -> bool:
        return has_spectra(self.program)  # hoisting may have removed them all

    def kink_sizes(self, x: Array) -> Array:
        return spectral_sizes(self.program, self.constants, x)

    def softened(self, widths: Array | None) -> Self:
        return replace(self, widths=widths, softness=None)

    def reduced(self, softness: Array | None) -> Term:
        return replace(self, softness=softness)

    def _to_run(self, x: Array) -> tuple[Program, list[Any]]:
        widths = self.widths
        if self.softness is not None:
            fixed, x = lax.stop_gradient((self, x))
            widths = widths_for(fixed.softness, fixed.kink_sizes(x))
        if widths is None or not widths.size:
            return self.program, self.constants
        return softened(self.program, widths), [widths, *self.constants]
