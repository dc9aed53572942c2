"""Complex values. Below this layer everything is real: a complex array is a real one with a last
axis of two, and a complex component is its modulus."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing.program import Layout, Program, trace

Flags = tuple[bool, ...]  # for each leaf of a pytree, whether it is complex


class Complex(NamedTuple):
    """The complex outputs of a function.

    Attributes:
        flags: Which leaves they are.
        program: The function with those leaves as pairs.
    """

    flags: Flags
    program: Program

    def __call__(self, constants: Sequence[Any], x: Array) -> Any:
        """The output as the user's function gives it."""
        return from_pairs(self.program.output.unflatten(self.program(constants, x)), self.flags)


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

    return _map_flagged(joined, tree, flags)


def _map_flagged(function: Any, tree: Any, flags: Flags | None) -> Any:
    if flags is None:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    leaves = [function(a) if flag else a for a, flag in zip(leaves, flags, strict=True)]
    return jax.tree.unflatten(structure, leaves)


def modulus(pairs: Array) -> Array:
    """|z|. At zero it is taken along the real axis, so that with its mirror image it is smooth.

    Its square would be smooth too, but has half the digits: too few for a side lobe.
    """
    real, imaginary = pairs[..., 0], pairs[..., 1]
    # Below this, the second derivative would overflow, so the modulus counts as its tangent.
    faintest = float(jnp.finfo(pairs.dtype).tiny) ** 0.45
    # Without abs and sqrt, for which a failure would blame the user's function.
    size = lax.stop_gradient(jnp.sum(jnp.where(pairs < 0, -pairs, pairs), axis=-1))
    is_faint, is_zero = size < faintest, size == 0
    size = jnp.where(is_zero, 1, size)
    a, b = jnp.where(is_zero, 1, real / size), imaginary / size
    a, b = (jnp.where(is_faint, lax.stop_gradient(part), part) for part in (a, b))
    square = a * a + b * b
    inverse = lax.rsqrt(square)
    return jnp.where(is_faint, (a * real + b * imaginary) * inverse, size * square * inverse)


def with_moduli(outputs: Complex, constants: Sequence[Any], dtype: Any) -> Program:
    """The program whose complex outputs are replaced by their moduli. It takes `constants`."""
    program = outputs.program

    def moduli(constants: list[Any], x: Any) -> Any:
        leaves = jax.core.eval_jaxpr(program.jaxpr, [], *constants, *jax.tree.leaves(x))
        tree = program.output.structure.unflatten(jnp.asarray(leaf, dtype) for leaf in leaves)
        return _map_flagged(modulus, tree, outputs.flags)

    found, taken = trace(moduli, program.variables, dtype, constants)
    assert len(taken) == len(constants)  # a program holds no data of its own
    fingerprint = "moduli", outputs.flags, program.fingerprint
    return Program(found.jaxpr, fingerprint, found.variables, found.output, program.is_reusable)


def check_absolute(flags: Sequence[bool], components: Layout, mirror: Any) -> None:
    """Every complex component needs `absolute`. Under a traced mask it counts by its modulus."""
    if not any(flags) or isinstance(mirror, jax.core.Tracer):
        return
    mask = np.repeat(flags, [math.prod(shape) for shape in components.shapes])
    if mirror is None or np.any(np.asarray(mirror)[mask] > 0):
        raise TypeError(
            "fun returned complex values, which have no order. Pass absolute=True to minimise their"
            " largest magnitude, or a mask that holds for all of them; or return the real part."
        )


def joined_bounds(real: Any, imaginary: Any, layout: Layout, flags: Flags) -> Any:
    """One side of the bounds on pairs, from those on the two parts, each flat over `layout`."""
    if real is None:
        return None
    xp: Any = jnp if isinstance(real, Array) or isinstance(imaginary, Array) else np
    parts = zip(layout.split(real), layout.split(imaginary), flags, strict=True)
    return xp.concatenate([xp.ravel(xp.stack([a, b], -1) if flag else a) for a, b, flag in parts])
