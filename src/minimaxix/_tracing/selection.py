"""Evaluate a few outputs of a long program without computing the others.

Most long outputs come from operations that treat each position along one axis on its own. Those
are applied again to the wanted positions alone, and the compiler drops the full arrays that
nothing reads any more. Any other operation is computed in full, so the result is always exact.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from .program import Program
from .walker import Closed, as_call, as_scan, bind, equations, interpret, shape_of

# None of these mixes the positions along an axis, as long as its result still has that axis.
_SEPARABLE = frozenset(
    """
    abs acos add add_any and asin atan atan2 broadcast_in_dim clamp complex concatenate conj
    convert_element_type copy cos cosh div dot_general eq erf exp expm1 ge gt imag integer_pow le
    log log1p logistic lt max min mul ne neg not or polynomial pow real reduce_max reduce_min
    reduce_prod reduce_sum reshape rsqrt select_n sign sin sinh slice sqrt square squeeze stack
    stop_gradient sub tan tanh transpose
    """.split()  # noqa: SIM905
)
# These may mix positions, but they are no loop, library call or callback either.
_CALLS_AND_MOVES = {"jit", "custom_jvp_call", "gather", "iota", "pad", "rev", "split", "unstack"}
_SHAPE_PARAMETERS = ("shape", "new_sizes", "limit_indices")
_LONGEST_UNROLLED = 64  # Horner's rule is a scan over the coefficients
_MOST_LEAVES = 8  # the program is traced once for each leaf of its output


class _Value(NamedTuple):
    whole: Any
    part: Any = None  # the wanted positions, where they were computed without the others


def is_elementary(program: Program, largest: int) -> bool:
    """Whether it is plain arithmetic on small arrays, with no loop, library call or callback."""
    shapes = (shape_of(var) for eqn in equations(program.jaxpr) for var in eqn.outvars)
    is_small = all(math.prod(shape) <= largest for shape in shapes)
    return is_small and program.primitives <= _SEPARABLE | _CALLS_AND_MOVES


def select(program: Program, constants: Sequence[Any], x: Array, indices: Array) -> Array:
    """`program(constants, x)[indices]`."""
    shapes = program.output.shapes
    if len(shapes) > _MOST_LEAVES:
        return program(constants, x)[indices]
    inputs = [_Value(value) for value in (*constants, *program.variables.split(x))]
    result, first = jnp.zeros(indices.shape, x.dtype), 0
    for leaf, shape in enumerate(shapes):
        if (size := math.prod(shape)) == 0:
            continue
        flat = jnp.clip(indices - first, 0, size - 1)
        positions = jnp.unravel_index(flat, shape) if len(shape) > 1 else (flat,)
        axis = shape.index(max(shape)) if shape else 0
        selector = _Selector(max(shape, default=1), positions[axis])
        output = selector.run(Closed(program.jaxpr, ()), inputs)[leaf]
        if output.part is None:
            found = jnp.reshape(output.whole, shape or (1,))[positions]
        elif len(shape) == 1:
            found = output.part
        else:
            found = output.part[*positions[:axis], jnp.arange(indices.size), *positions[axis + 1 :]]
        found = found.astype(x.dtype)
        result, first = jnp.where(indices >= first, found, result) if first else found, first + size
    return result


class _Selector(NamedTuple):
    """Runs a jaxpr, and beside it the part at `indices` of every axis of this `length`."""

    length: int
    indices: Array

    def run(self, closed: Closed, inputs: Sequence[_Value]) -> list[_Value]:
        given = [*map(_Value, closed.constants), *inputs]
        return interpret(closed.jaxpr, given, self._apply, lambda literal: _Value(literal.val))

    def _apply(self, eqn: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        if (body := as_call(eqn)) is not None:
            return self.run(body, inputs)
        scan = as_scan(eqn)
        if scan and len(scan.steps) <= _LONGEST_UNROLLED and scan.n_carried == len(eqn.outvars):
            item = lambda value, step: _Value(value.whole[step])
            return scan.unrolled(partial(self.run, scan.body), inputs, item)[0]
        wholes = bind(eqn, [value.whole for value in inputs])
        try:
            part = self._on_parts(eqn, inputs) if self._is_separable(eqn) else None
        except (KeyError, TypeError, ValueError):  # its parameters are not those that we know
            part = None
        return list(map(_Value, wholes)) if part is None else [_Value(wholes[0], part)]

    def _on_parts(self, eqn: JaxprEqn, inputs: list[_Value]) -> Array | None:
        shorten = lambda shape: tuple(self.indices.size if s == self.length else s for s in shape)
        shapes = {key: shorten(eqn.params[key]) for key in _SHAPE_PARAMETERS if key in eqn.params}
        (part,) = bind(eqn, list(map(self._part, inputs)), **shapes)
        return part if jnp.shape(part) == shorten(shape_of(eqn.outvars[0])) else None

    def _part(self, value: _Value) -> Any:
        shape = jnp.shape(value.whole)
        if value.part is not None or self.length not in shape:
            return value.whole if value.part is None else value.part
        return jnp.take(value.whole, self.indices, shape.index(self.length), mode="clip")

    def _is_separable(self, eqn: JaxprEqn) -> bool:
        name = eqn.primitive.name
        if name not in _SEPARABLE or self.length < 2:
            return False
        *inputs, output = map(shape_of, (*eqn.invars, *eqn.outvars))
        if self.length not in output or any(s.count(self.length) > 1 for s in (*inputs, output)):
            return False
        axis, source = output.index(self.length), inputs[0]
        if name == "concatenate":
            return eqn.params["dimension"] != axis
        if name == "stack":
            return eqn.params["axis"] != axis
        if name == "slice":
            limits = eqn.params["limit_indices"]
            return source[axis] == self.length and limits.count(self.length) == 1
        if name == "reshape":
            if self.length not in source or eqn.params["dimensions"] is not None:
                return False
            return math.prod(source[: source.index(self.length)]) == math.prod(output[:axis])
        return True
