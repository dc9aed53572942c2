"""Complex values. To the solver a complex array is a real one with a last axis of two, its *pairs*,
and a complex component is its modulus."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._host import Floats
from .._host.call import Tally
from .._tracing.program import Layout
from .term import Wrapper

Flags = tuple[bool, ...]  # for each leaf of a pytree, whether it is complex


def is_complex(leaf: Any) -> bool:
    return isinstance(leaf, complex) or jnp.issubdtype(
        getattr(leaf, "dtype", bool), jnp.complexfloating
    )


def flags_of(tree: Any) -> Flags | None:
    flags = tuple(map(is_complex, jax.tree.leaves(tree)))
    return flags if any(flags) else None


def to_pairs(tree: Any) -> Any:
    def pair(leaf: Any) -> Any:
        return (jnp if isinstance(leaf, Array) else np).stack([leaf.real, leaf.imag], axis=-1)

    return jax.tree.map(lambda leaf: pair(leaf) if is_complex(leaf) else leaf, tree)


def from_pairs(tree: Any, flags: Flags | None) -> Any:
    def joined(pairs: Any) -> Any:
        if isinstance(pairs, np.ndarray):  # as a black box gets them
            return pairs[..., 0] + 1j * pairs[..., 1]
        return lax.complex(*jnp.unstack(pairs, axis=-1))

    if flags is None:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    leaves = [joined(a) if flag else a for a, flag in zip(leaves, flags, strict=True)]
    return jax.tree.unflatten(structure, leaves)


def each_output(flags: Flags, layout: Layout) -> np.ndarray:
    return np.repeat(flags, [np.prod(shape, dtype=int) for shape in layout.shapes])


def flat_pairs(values: np.ndarray, is_pair: np.ndarray) -> Floats:
    """`to_pairs` along a flat first axis."""
    kept = np.stack([np.ones_like(is_pair), is_pair], axis=1)
    return np.stack([values.real, values.imag], axis=1)[kept]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Moduli(Wrapper):
    """The modulus of each pair of `inner`, and its other outputs as they are."""

    flags: Flags = field(metadata={"static": True})

    @property
    def layout(self) -> Layout:
        return without_pairs(self.inner.layout, self.flags)

    def leaves(self, x: Array) -> list[Array]:
        each = zip(self.inner.leaves(x), self.flags, strict=True)
        return [modulus(jnp.asarray(leaf, x.dtype)) if flag else leaf for leaf, flag in each]

    def result(self, x: Array, outputs: Array) -> Any:
        pairs = [jnp.asarray(leaf, x.dtype) for leaf in self.inner.leaves(x)]
        each = zip(self.flags, pairs, self.layout.split(outputs), strict=True)
        leaves = [pair if flag else real for flag, pair, real in each]
        return from_pairs(self.layout.structure.unflatten(leaves), self.flags)

    def host_values(self, x: Floats, tally: Tally) -> Floats:
        values, is_pair = self._on_host(self.inner.host_values(x, tally))
        return np.where(is_pair, np.abs(values), values.real)

    def host_jacobian(self, x: Floats, tally: Tally) -> Floats:
        values, is_pair = self._on_host(self.inner.host_values(x, tally))
        phases = np.exp(-1j * np.angle(values) * is_pair)
        return (phases[:, None] * self._on_host(self.inner.host_jacobian(x, tally))[0]).real

    def _on_host(self, pairs: Floats) -> tuple[np.ndarray, np.ndarray]:
        is_pair = each_output(self.flags, self.layout)
        last = np.cumsum(1 + is_pair) - 1
        values = pairs[last - is_pair].astype(complex)
        values.imag[is_pair] = pairs[last[is_pair]]
        return values, is_pair


def without_pairs(layout: Layout, flags: Flags) -> Layout:
    each = zip(layout.shapes, flags, strict=True)
    return Layout(layout.structure, tuple(shape[:-1] if flag else shape for shape, flag in each))


def modulus(pairs: Array) -> Array:
    """|z|. At zero it is taken along the real axis, so that with its mirror image it is smooth.

    Its square would be smooth too, but has half the digits: too few for a side lobe.
    """
    real, imaginary = pairs[..., 0], pairs[..., 1]
    # Below this, the second derivative would overflow, so the modulus counts as its tangent.
    smallest = float(jnp.finfo(pairs.dtype).tiny) ** 0.45
    # Without abs and sqrt, for which a failure would blame the user's function.
    size = lax.stop_gradient(jnp.sum(jnp.where(pairs < 0, -pairs, pairs), axis=-1))
    is_tiny, is_zero = size < smallest, size == 0
    size = jnp.where(is_zero, 1, size)
    a, b = jnp.where(is_zero, 1, real / size), imaginary / size
    a, b = (jnp.where(is_tiny, lax.stop_gradient(part), part) for part in (a, b))
    square = a * a + b * b
    inverse = lax.rsqrt(square)
    return jnp.where(is_tiny, (a * real + b * imaginary) * inverse, size * square * inverse)
