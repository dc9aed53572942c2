"""Turn a JAX function into a CasADi expression, by interpreting its jaxpr.

An array that depends on x is one SX column in row-major order, and its shape is read from the
jaxpr. Every rule works on whole columns, so the Python work does not grow with their length.
"""

import math
import operator
from dataclasses import dataclass

import casadi as ca
import jax
import numpy as np
from jax.extend.core import Literal


@dataclass
class _Complex:
    """CasADi has only real numbers."""

    real: ca.SX
    imag: ca.SX

    def __add__(self, other):
        return _Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other):
        return _Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other):
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return _Complex(a * c - b * d, a * d + b * c)

    def __truediv__(self, other):
        square = other.real**2 + other.imag**2
        return self * _Complex(other.real / square, -other.imag / square)


_ELEMENTWISE = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": operator.pow,
    "max": ca.fmax,
    "min": ca.fmin,
    "complex": _Complex,
    "real": lambda a: a.real,
    "imag": lambda a: a.imag,
    "square": lambda a: a * a,
    "abs": lambda a: ca.hypot(a.real, a.imag) if isinstance(a, _Complex) else ca.fabs(a),
    **{
        name: getattr(ca, name)
        for name in ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tan", "tanh", "atan")
    },
}
# These only move entries about. The number is how many leading operands hold data (None: all).
_MOVES = {
    **dict.fromkeys(("concatenate", "stack", "pad")),
    **dict.fromkeys(("slice", "dynamic_slice", "gather", "split", "unstack", "rev", "copy"), 1),
    **dict.fromkeys(("reshape", "squeeze", "transpose", "broadcast_in_dim"), 1),
}


def to_casadi(function, x):
    """The SX column that `function` gives for the SX column `x`."""
    traced = jax.make_jaxpr(function)(np.zeros(x.numel()))
    (result,) = _interpret(traced, [x])
    return _column(result)


def _interpret(closed, arguments):
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))
    read = lambda var: var.val if isinstance(var, Literal) else known[var]
    for equation in jaxpr.eqns:
        results = _apply(equation, [read(var) for var in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _apply(equation, operands):
    name, params = equation.primitive.name, equation.params
    shapes = [var.aval.shape for var in equation.invars]
    if name == "jit":
        return _interpret(params["jaxpr"], operands)
    if not any(isinstance(a, ca.SX | _Complex) for a in operands):
        return _bind(equation, operands)
    if name in _MOVES:
        return _move(equation, operands, shapes)

    columns = [_column(a) for a in operands]
    out = equation.outvars[0].aval
    if name in _ELEMENTWISE:
        spread = [
            a if shape in ((), out.shape) else _take(a, np.broadcast_to(_places(shape), out.shape))
            for a, shape in zip(columns, shapes, strict=True)
        ]
        return [_ELEMENTWISE[name](*spread)]
    if name == "integer_pow":
        return [columns[0] ** params["y"]]
    if name == "convert_element_type" and out.dtype.kind in "fc":
        (a,) = columns
        widens = out.dtype.kind == "c" and not isinstance(a, _Complex)
        return [_Complex(a, ca.SX.zeros(a.numel())) if widens else a]
    if name == "reduce_sum":
        axes = params["axes"]
        places = np.moveaxis(_places(shapes[0]), axes, range(-len(axes), 0))
        return [_sum_runs(_take(columns[0], places), out.size)]
    if name == "dot_general":
        return [_dot(columns, shapes, params["dimension_numbers"], out.size)]
    raise NotImplementedError(f"No CasADi rule for the JAX primitive {name!r}.")


def _bind(equation, operands):
    results = equation.primitive.bind(*operands, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def _move(equation, operands, shapes):
    """Let JAX move the entries' positions, then pick the entries from where they were."""
    data = operands[: _MOVES[equation.primitive.name]]
    offsets = np.cumsum([0, *map(math.prod, shapes)])
    places = [_places(shapes[i]) + offsets[i] for i in range(len(data))]
    moved = _bind(equation, [*places, *operands[len(data) :]])
    entries = ca.vertcat(*map(_column, data))
    return [_take(entries, np.asarray(where)) for where in moved]


def _dot(columns, shapes, dimension_numbers, size):
    factors = []
    for side, (shape, summed, batch) in enumerate(zip(shapes, *dimension_numbers, strict=True)):
        free = [axis for axis in range(len(shape)) if axis not in (*summed, *batch)]
        groups = batch, free, summed
        places = _places(shape).transpose([axis for group in groups for axis in group])
        places = places.reshape([math.prod(shape[axis] for axis in group) for group in groups])
        factors.append(np.expand_dims(places, 2 - side))  # batch, left, right, summed
    left, right = map(_take, columns, np.broadcast_arrays(*factors))
    return _sum_runs(left * right, size)


def _sum_runs(column, count):
    """Cut a column into `count` equal runs and sum each."""
    return ca.sum1(ca.reshape(column, -1, count)).T


def _places(shape):
    return np.arange(math.prod(shape)).reshape(shape)


def _take(column, places):
    return column[places.ravel().tolist(), 0]


def _column(a):
    if isinstance(a, ca.SX | _Complex):
        return a
    if np.iscomplexobj(a):
        return _Complex(_column(np.real(a)), _column(np.imag(a)))
    return ca.SX(ca.DM(np.asarray(a, np.float64).reshape(-1, 1)))
