"""How the rows of a problem follow from the outputs of its terms: all that `absolute` means.

The outputs of `fun` lie below the maximum, those of `ineq` below zero, and those of `eq` at zero.
An output that is bounded on both sides has a second row, its *mirror image*.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg.stacks import cut, join

FUN, INEQ, EQ = range(3)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cones:
    """A *part* is anything with an entry for each output of `fun`, of `ineq` or of `eq`.

    Attributes:
        sizes: Of the three parts.
        mirrors: For each part `None`, or the factors with which its outputs are repeated: -1 for
            a mirror image. Under a mask the others are repeated too, with 1, as shapes are fixed.
        is_modulus: If `fun` has complex outputs, for each component whether it counts as one.
    """

    sizes: tuple[int, ...] = field(metadata={"static": True})
    mirrors: tuple[Any, ...] = None, None, None
    is_modulus: Any = None

    @classmethod
    def of(cls, sizes: tuple[int, ...], is_absolute: Any, has_moduli: bool, dtype: Any) -> "Cones":
        xp: Any = jnp if isinstance(is_absolute, Array) else np
        is_modulus = xp.tile(is_absolute, 2) if has_moduli else None
        return cls(sizes, (1 - 2 * is_absolute.astype(dtype), None, None), is_modulus)

    @property
    def copies(self) -> tuple[int, ...]:
        """For each part, how many rows an output has."""
        return tuple(1 if mirror is None else 2 for mirror in self.mirrors)

    @property
    def counts(self) -> tuple[int, ...]:
        """For each part, its rows."""
        return tuple(size * k for size, k in zip(self.sizes, self.copies, strict=True))

    def one_sided(self, dtype: Any) -> "Cones":
        """With each equality as two inequalities: h, and then -h."""
        opposite = -jnp.ones(self.sizes[EQ], dtype) if self.sizes[EQ] else None
        return replace(self, mirrors=(*self.mirrors[:EQ], opposite))

    def unsigned(self) -> "Cones":
        return replace(self, mirrors=jax.tree.map(jnp.abs, self.mirrors))

    def parts(self, outputs: Array) -> tuple[Array, ...]:
        return cut(outputs, *self.sizes[:EQ])

    def split(self, rows: Array) -> tuple[Array, ...]:
        return cut(rows, *self.counts[:EQ])

    def mirrored(self, parts: Sequence[Array]) -> list[Array]:
        """The rows of each part."""
        return list(map(with_images, parts, self.mirrors))

    def outputs(self, rows: Array) -> list[Array]:
        """The parts that these rows are made from."""
        each = zip(self.split(rows), self.sizes, strict=True)
        return [part if len(part) == size else part[:size] for part, size in each]

    def folded(self, multipliers: Array) -> list[Array]:
        """One signed multiplier for each output."""
        return [
            part if mirror is None else part[: mirror.size] + mirror * part[mirror.size :]
            for part, mirror in zip(self.split(multipliers), self.mirrors, strict=True)
        ]

    def unfolded(self, signed: Sequence[Array]) -> Array:
        """Multipliers for the rows, which fold to these."""
        return join(
            part if mirror is None else jnp.maximum(jnp.concatenate([part, -part]), 0)
            for part, mirror in zip(signed, self.mirrors, strict=True)
        )

    def any_row(self, flags: Array) -> list[Array]:
        """For each output, whether a row of it has the flag."""
        each = zip(self.split(flags), self.copies, self.sizes, strict=True)
        return [part if k == 1 else jnp.any(part.reshape(k, size), 0) for part, k, size in each]

    def is_absolute(self) -> list[Array]:
        each = zip(self.sizes, self.mirrors, strict=True)
        return [jnp.zeros(size, bool) if m is None else jnp.asarray(m) < 0 for size, m in each]

    def origins(self) -> np.ndarray:
        """For each row, the number of its output among all."""
        numbers = np.split(np.arange(sum(self.sizes)), np.cumsum(self.sizes)[:EQ])
        return np.concatenate(list(map(np.tile, numbers, self.copies)))

    def restricted(self, part: int, rows: Array) -> "Cones":
        """With only these `rows` of one part, each as an output of its own."""
        changed = lambda old, new: (*old[:part], new, *old[part + 1 :])
        is_modulus = self.is_modulus
        if part == FUN and is_modulus is not None:
            is_modulus = jnp.asarray(is_modulus)[rows]
        return Cones(changed(self.sizes, rows.size), changed(self.mirrors, None), is_modulus)

    def for_curvature(self, multipliers: Array, f: Array) -> Array:
        """The weights that give a modulus and its mirror image the curvature of |r| <= F.

        The difference of their two multipliers would, on the central path and at a solution. Away
        from it, that difference over |r| may have any size and sign; their sum over F cannot.
        """
        shares = jnp.where(self.is_modulus & (jnp.max(f) > 0), f / jnp.max(f), 1)
        return multipliers.at[: f.size].multiply(shares)


def with_images(outputs: Array, mirror: Array | None) -> Array:
    if mirror is None:
        return outputs
    return jnp.concatenate([outputs, mirror.reshape(-1, *[1] * (outputs.ndim - 1)) * outputs])


def located(rows: Array, mirror: Array | None) -> tuple[Array, Array | None]:
    """For some rows of a part, their outputs and any factors on those."""
    if mirror is None:
        return rows, None
    is_image = rows >= mirror.size
    outputs = jnp.where(is_image, rows - mirror.size, rows)
    return outputs, jnp.where(is_image, jnp.asarray(mirror)[outputs], 1)
