"""The system of a chain whose bandwidth is declared, in memory linear in n."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.banded import BandedFactor, banded_product
from .._linalg.stacks import cut, join
from .._model.chain import FullRows, LocalRows, hessian_band, rows_of
from .._model.problem import Problem
from .bordered import BorderedFactor
from .protocol import Form


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BandedSystem:
    """The Jacobian of the rows, and the band of the Hessian of the Lagrangian, at one point.

    Attributes:
        blocks: The Jacobians of `fun`, `ineq` and `eq`.
        mirrors: For each, `None` or the factors with which its rows are repeated.
        rows: The rows.
        hessian: The band of the Hessian.
        is_incomplete: Whether the band misses an entry, so that the system is wrong.
    """

    blocks: tuple[FullRows | LocalRows, ...]
    mirrors: tuple[Array | None, ...]
    rows: Array
    hessian: Array
    is_incomplete: Array

    @classmethod
    def at(cls, problem: Problem, x: Array, multipliers: Array, bandwidth: int) -> "BandedSystem":
        bandwidth = min(bandwidth, x.size - 1)
        found = (rows_of(problem, index, x, bandwidth) for index in range(3))
        blocks, too_wide = zip(*found, strict=True)
        first = cls(blocks, problem.mirrors, problem.rows(x), x, jnp.any(jnp.stack(too_wide)))
        slopes = first.pull_size(jnp.abs(multipliers))
        band, is_wider = hessian_band(problem, x, multipliers, bandwidth, slopes)
        return replace(first, hessian=band, is_incomplete=first.is_incomplete | is_wider)

    @property
    def curvature(self) -> Array:
        return self.hessian[0]

    def push(self, direction: Array) -> Array:
        parts = []
        for block, mirror in zip(self.blocks, self.mirrors, strict=True):
            rates = block.push(direction)
            parts += [rates] if mirror is None else [rates, mirror * rates]
        return join(parts)

    def pull(self, multipliers: Array) -> Array:
        pairs = zip(self.blocks, self._per_block(multipliers), strict=True)
        return jnp.asarray(sum(block.pull(part) for block, part in pairs if part.size))

    def bend(self, direction: Array) -> Array:
        return banded_product(self.hessian, direction)

    def push_size(self, sizes: Array) -> Array:
        return self._absolute().push(sizes)

    def pull_size(self, multipliers: Array) -> Array:
        return self._absolute().pull(multipliers)

    def bend_size(self, sizes: Array) -> Array:
        return banded_product(jnp.abs(self.hessian), sizes)

    def factor(self, form: Form) -> BorderedFactor:
        gram, dense_rows = jnp.zeros_like(self.hessian), [self.hessian[:0]]
        weights = self._absolute()._per_block(form.weights)
        for block, part in zip(self.blocks, weights, strict=True):
            if isinstance(block, LocalRows):
                gram += block.gram(part)
            else:
                dense_rows.append(jnp.sqrt(part)[:, None] * block.entries)
        band, sizes = self.hessian + gram, len(gram) * (gram[0] + jnp.abs(self.hessian[0]))
        factor_with = lambda added: BandedFactor.of(band.at[0].add(added), join(dense_rows))
        return BorderedFactor.of(self, form, sizes, factor_with)

    def _absolute(self) -> "BandedSystem":
        blocks = tuple(block.absolute() for block in self.blocks)
        return replace(self, blocks=blocks, mirrors=jax.tree.map(jnp.abs, self.mirrors))

    def _per_block(self, stacked: Array) -> list[Array]:
        """One entry for each output of the three functions, from one for each row."""
        pairs = list(zip(self.blocks, self.mirrors, strict=True))
        lengths = [block.size * (1 if mirror is None else 2) for block, mirror in pairs]
        return [
            part if mirror is None else part[: block.size] + mirror * part[block.size :]
            for (block, mirror), part in zip(pairs, cut(stacked, *lengths[:2]), strict=True)
        ]
