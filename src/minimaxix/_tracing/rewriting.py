"""Variants of a program: safe to differentiate, showing its own rounding, or with soft spectra."""

import math
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn

from .._linalg.soft_spectrum import soft_eigenvalues, soft_singular_values
from .program import Program, flatten
from .walker import as_call, bind, called_equations, equations, inputs_of, interpret

# Takes an equation, its inputs, and the variant's extra constants.
_Rule = Callable[[JaxprEqn, list[Any], Sequence[Array]], Sequence[Array]]

# Where each operation has a value but lacks a first or a second derivative.
_SINGULAR: dict[str, Callable[..., Array]] = {
    "sqrt": lambda x: x == 0,
    "cbrt": lambda x: x == 0,
    "pow": lambda x, y: (x == 0) & (y > 0) & (y < 2) & (y != 1),
    "acos": lambda x: jnp.abs(x) == 1,
    "asin": lambda x: jnp.abs(x) == 1,
    "atan2": lambda y, x: (y == 0) & (x == 0),
}
_REGULAR_POINT = 0.5  # for all of them
_CANCELLING = ("add", "sub")
# For each decomposition, which of its outputs holds the values.
_SPECTRA = {"eigh": 1, "svd": 0}
# The curvature of a soft spectrum has the cube of the order as its number of entries.
LARGEST_SOFT_ORDER = 300
_GOLDEN_RATIO = (5**0.5 - 1) / 2

_variants: WeakKeyDictionary[Jaxpr, dict[Hashable, Jaxpr | None]] = WeakKeyDictionary()


def guarded(program: Program) -> Program:
    """The program with zero derivatives where an operation has none, as `sqrt` at 0.

    In reverse mode one NaN would spoil the derivatives of every output, even at a weight of zero.
    """

    def rule(eqn: JaxprEqn, inputs: list[Any], _: Any) -> Sequence[Array]:
        is_singular = _SINGULAR[eqn.primitive.name](*inputs)
        regular = [jnp.where(is_singular, _REGULAR_POINT, inputs[0]), *inputs[1:]]
        (value,), (smooth,) = bind(eqn, lax.stop_gradient(inputs)), bind(eqn, regular)
        return [jnp.where(is_singular, value, smooth)]

    return _variant(program, "guarded", _SINGULAR, rule, ()) or program


def perturbed(program: Program, dtype: Any) -> Program | None:
    """The program with a first constant e, which adds an error to each sum; `None` without sums.

    The error is about e times the terms, with irregular signs, as rounding would leave it. So the
    derivative in e shows what cancels inside a function, such as the 1 in `exp(x) - 1`.
    """
    turns = count(1)

    def rule(eqn: JaxprEqn, inputs: list[Any], extra: Sequence[Array]) -> Sequence[Array]:
        outputs, phase = list(bind(eqn, inputs)), next(turns) * _GOLDEN_RATIO % 1
        factor = phase - 1.25 if phase < 0.5 else phase + 0.25
        position = _SPECTRA.get(eqn.primitive.name, 0)
        total = outputs[position]
        if eqn.primitive.name in _SPECTRA:  # each value is rounded like the largest
            size = jnp.max(jnp.abs(total), axis=-1, keepdims=True)
        else:
            size = lax.max(*map(lax.abs, inputs))
            if total.size > program.output.size:  # equal errors cancel in a sum of squares
                size *= _uneven(total)
        error = (extra[0].astype(total.dtype) * factor) * lax.stop_gradient(size)
        outputs[position] = total + error
        return outputs

    targets = (*_CANCELLING, *_SPECTRA)
    return _variant(program, "perturbed", targets, rule, (jax.ShapeDtypeStruct((), dtype),))


def _uneven(like: Array) -> Array:
    """Factors from 0.5 to 1.5 that follow no smooth curve."""
    turns = lax.iota(like.dtype, like.size).reshape(like.shape) * _GOLDEN_RATIO
    return turns - lax.floor(turns) + 0.5


def softened(program: Program, widths: Array) -> Program:
    """The program with soft eigenvalues and singular values, and `widths` as its first constant.

    There is a width for each entry of `spectral_sizes`.
    """
    used = 0

    def rule(eqn: JaxprEqn, inputs: list[Any], extra: Sequence[Array]) -> Sequence[Array]:
        nonlocal used
        (matrix,), outputs = inputs, list(bind(eqn, inputs))
        batch, position = matrix.shape[:-2], _SPECTRA[eqn.primitive.name]
        start, used = used, used + math.prod(batch)
        width = extra[0][start:used].reshape(batch).astype(outputs[position].dtype)
        if eqn.primitive.name == "svd":
            outputs[position] = soft_singular_values(matrix, width)
        else:
            half = matrix if eqn.params.get("lower", True) else matrix.conj().mT
            whole = jnp.tril(half) + jnp.tril(half, -1).conj().mT
            outputs[position] = soft_eigenvalues(whole, width)
        return outputs

    extra = (jax.ShapeDtypeStruct(widths.shape, widths.dtype),)
    soft = _variant(program, "softened", _SPECTRA, rule, extra)
    assert soft is not None
    return soft


def spectral_sizes(program: Program, constants: Sequence[Any], x: Array) -> Array:
    """The largest entry of each matrix whose spectrum `softened` replaces."""
    sizes = []

    def rule(eqn: JaxprEqn, inputs: list[Any], _: Any) -> Sequence[Array]:
        sizes.append(jnp.max(jnp.abs(inputs[0]), axis=(-2, -1)))
        return bind(eqn, inputs)

    if program.uses(*_SPECTRA):
        _run(program.jaxpr, _SPECTRA, rule, (), [*constants, *program.variables.split(x)])
    return flatten(sizes, x.dtype)


def has_spectra(program: Program) -> bool:
    """Whether `softened` has anything to replace."""
    is_spectrum = partial(_is_target, _SPECTRA)
    return program.uses(*_SPECTRA) and any(map(is_spectrum, called_equations(program.jaxpr)))


def variant(
    program: Program,
    key: Hashable,
    run: Callable[[Any, Any], list[Any]],
    extra: Sequence[Any],
    more: Sequence[tuple[int, ...]] = (),
) -> Program | None:
    """`run(extra, inputs)`, with `extra` as first constants; `None` if it would hold data.

    x may go on beyond the program's own variables, with `more` leaves of these shapes.
    """
    known, variables = _variants.setdefault(program.jaxpr, {}), program.variables
    if key not in known:
        types: list[Any] = [var.aval for var in inputs_of(program.jaxpr)]
        types += [jax.ShapeDtypeStruct(shape, program.dtype) for shape in more]
        closed = jax.make_jaxpr(run)(extra, types)
        known[key] = None if closed.consts else closed.jaxpr
    if (jaxpr := known[key]) is None:
        return None
    variables = replace(variables, shapes=(*variables.shapes, *more))
    fingerprint = key, program.fingerprint
    return replace(program, jaxpr=jaxpr, fingerprint=fingerprint, variables=variables)


def _variant(
    program: Program, name: str, targets: Collection[str], rule: _Rule, extra: Sequence[Any]
) -> Program | None:
    run = partial(_run, program.jaxpr, targets, rule)
    return variant(program, name, run, extra) if program.uses(*targets) else None


def _run(jaxpr: Jaxpr, targets: Collection[str], rule: _Rule, extra: Any, inputs: Any) -> list[Any]:
    """`rule` in place of the `targets`, at any depth of plain calls; loops stay whole."""
    is_target = partial(_is_target, targets)

    def apply(eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Array]:
        if (call := as_call(eqn)) is not None and any(map(is_target, equations(call.jaxpr))):
            return interpret(call.jaxpr, [*call.constants, *inputs], apply)
        return rule(eqn, inputs, extra) if is_target(eqn) else bind(eqn, inputs)

    return interpret(jaxpr, inputs, apply)


def _is_target(targets: Collection[str], eqn: JaxprEqn) -> bool:
    """Whether it is one of `targets`, on real numbers or for a whole spectrum."""
    if eqn.primitive.name not in targets:
        return False
    if eqn.primitive.name in _SPECTRA:
        shape = getattr(eqn.invars[0].aval, "shape", (0, 0))
        order = shape[-1] + (shape[-2] if eqn.primitive.name == "svd" else 0)
        is_whole = eqn.params.get("subset_by_index") in (None, (0, min(shape[-2:])))
        return is_whole and 0 not in shape and 1 < order <= LARGEST_SOFT_ORDER
    types = [getattr(atom.aval, "dtype", bool) for atom in eqn.invars]
    return all(jnp.issubdtype(t, jnp.floating) for t in types)
