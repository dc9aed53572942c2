"""The model of a chain, with the same uses as the dense one and memory linear in n."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg.band import band_product
from ..._linalg.stacks import cut, join
from ..._model.problem import Problem
from .banded_matrix import BandedNewtonMatrix, Springs
from .barrier import Barrier
from .colouring import FullRows, LocalRows, hessian_band, rows_of
from .dense import Stiffness


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BandedJacobian:
    """The Jacobian of the rows.

    Attributes:
        blocks: The Jacobians of `fun`, `ineq` and `eq`.
        mirror: As in `Problem`.
        too_narrow: Whether the band misses an entry, so that the model is wrong.
    """

    blocks: tuple[FullRows | LocalRows, ...]
    mirror: Array | None
    too_narrow: Array

    def push(self, direction: Array) -> Array:
        f, c, h = (block.push(direction) for block in self.blocks)
        return join([f, *([] if self.mirror is None else [self.mirror * f]), c, h])

    def pull(self, multipliers: Array) -> Array:
        pairs = zip(self.blocks, self._per_block(multipliers), strict=True)
        return jnp.asarray(sum(block.pull(part) for block, part in pairs if part.size))

    def push_size(self, sizes: Array) -> Array:
        return self._absolute().push(sizes)

    def pull_size(self, multipliers: Array) -> Array:
        return self._absolute().pull(multipliers)

    def gram(self, weights: Array) -> tuple[Array | None, Array]:
        """`J' diag(weights) J` as B + R' R: the band B, if any row is local, and the rows R."""
        bands, rows = [], []
        for block, part in zip(self.blocks, self._absolute()._per_block(weights), strict=True):
            if isinstance(block, LocalRows):
                bands.append(block.gram(part))
            else:
                rows.append(jnp.sqrt(part)[:, None] * block.entries)
        no_rows = jnp.zeros((0, bands[0].shape[1]), weights.dtype) if bands else rows[0][:0]
        return sum(bands[1:], bands[0]) if bands else None, join([no_rows, *rows])

    def _absolute(self) -> "BandedJacobian":
        blocks = tuple(block.absolute() for block in self.blocks)
        return replace(self, blocks=blocks, mirror=jax.tree.map(jnp.abs, self.mirror))

    def _per_block(self, stacked: Array) -> tuple[Array, Array, Array]:
        """One entry for each output of the three functions, from one for each row."""
        n_outputs, n_ineq, _ = (block.size for block in self.blocks)
        if self.mirror is None:
            return cut(stacked, n_outputs, n_ineq)
        f, c, h = cut(stacked, 2 * n_outputs, n_ineq)
        return f[:n_outputs] + self.mirror * f[n_outputs:], c, h


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BandedModel(BandedJacobian):
    """The Jacobian of the rows, and the band of the Hessian of the Lagrangian, at one point."""

    hessian: Array

    @staticmethod
    def jacobian(problem: Problem, x: Array, bandwidth: int) -> BandedJacobian:
        found = [rows_of(problem, index, x, min(bandwidth, x.size - 1)) for index in range(3)]
        blocks, too_wide = zip(*found, strict=True)
        return BandedJacobian(blocks, problem.mirror, jnp.any(jnp.stack(too_wide)))

    @classmethod
    def at(cls, problem: Problem, x: Array, multipliers: Array, bandwidth: int) -> "BandedModel":
        first = cls.jacobian(problem, x, bandwidth)
        slopes = first.pull_size(jnp.abs(multipliers))
        band, is_wider = hessian_band(problem, x, multipliers, min(bandwidth, x.size - 1), slopes)
        return cls(first.blocks, first.mirror, first.too_narrow | is_wider, band)

    @property
    def curvature(self) -> Array:
        return self.hessian[0]

    def bend(self, direction: Array) -> Array:
        return band_product(self.hessian, direction)

    def bend_size(self, sizes: Array) -> Array:
        return band_product(jnp.abs(self.hessian), sizes)

    def newton_matrix(self, barrier: Barrier, stiffness: Stiffness) -> BandedNewtonMatrix:
        of_components, problem = stiffness.of_components, barrier.problem
        to_t = jnp.pad(jnp.ones_like(of_components), (0, problem.n_rows - of_components.size))
        if not barrier.n_sides:
            springs = Springs(of_components, to_t[None, :], jnp.zeros(1, to_t.dtype))
            return BandedNewtonMatrix(self, springs)
        of_ineq, above, below = cut(stiffness.of_sides, problem.n_ineq, problem.n_eq)
        scales, up, down = cut(stiffness.scales, problem.n_ineq, problem.n_eq)
        # The two sides of an equality act as one spring on its row, and another on u alone.
        of_eq = above * up * up + below * down * down
        on_u = jnp.sum(above * (up + down) / of_eq * below * (up + down)) + stiffness.of_level
        to_u = join(
            [0 * to_t[: of_components.size], 1 / scales, (above * up - below * down) / of_eq]
        )
        weights = join([of_components, of_ineq * scales * scales, of_eq])
        springs = Springs(weights, jnp.stack([to_t, to_u]), jnp.stack([jnp.zeros_like(on_u), on_u]))
        return BandedNewtonMatrix(self, springs)
