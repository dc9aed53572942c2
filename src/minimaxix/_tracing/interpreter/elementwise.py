"""Rules for operations on each element. Where NumPy and XLA differ, they follow XLA."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from ..walker import dtype_of, shape_of

Operation = Callable[..., Any]
Rule = Callable[..., Operation]


def kind_of(eqn: JaxprEqn) -> str:
    """NumPy's letter for the type of the first input: b, i, u, f or c."""
    return dtype_of(eqn.invars[0]).kind


def plain(operation: Operation, kinds: str = "biufc") -> Rule:
    """The rule for an operation without parameters, which holds for these kinds of input."""

    def rule(eqn: JaxprEqn) -> Operation:
        if eqn.invars and kind_of(eqn) not in kinds:
            raise NotImplementedError
        return operation

    return rule


def _bits(x: Any, kind: str = "i") -> Any:
    return x.view(f"{kind}{x.itemsize}")


def total_order(x: Any) -> Any:
    """Integers in the order of IEEE 754: -NaN, -inf, ..., -0.0, 0.0, ..., inf, NaN."""
    if x.dtype.kind != "f":
        return x
    bits = _bits(x)
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def with_signed_zeros(apply: Operation, ufunc: np.ufunc) -> Operation:
    """`apply(ufunc, *arrays)` for a maximum or minimum of floats, with -0.0 below 0.0.

    A maximum has its sign bit set if all of its operands have, and a minimum if any has.
    """
    of_signs = np.bitwise_and if ufunc is np.maximum else np.bitwise_or

    def operation(*arrays: Any) -> Any:
        result = apply(ufunc, *arrays)
        if result.all() if result.ndim else result:
            return result
        return np.copysign(result, apply(of_signs, *map(_bits, arrays)).view(result.dtype))

    return operation


def _extremum(ufunc: np.ufunc) -> Rule:
    exact = with_signed_zeros(operator.call, ufunc)
    beats = operator.gt if ufunc is np.maximum else operator.lt

    def rule(eqn: JaxprEqn) -> Operation:
        if kind_of(eqn) != "f":
            return plain(ufunc, "biu")(eqn)
        if shape_of(eqn.outvars[0]):
            return exact
        return lambda a, b: a if beats(a, b) else b if beats(b, a) else exact(a, b)

    return rule


def _clamp(eqn: JaxprEqn) -> Operation:
    larger, smaller = RULES["max"](eqn), RULES["min"](eqn)
    return lambda lower, x, upper: smaller(larger(x, lower), upper)


def _divide(eqn: JaxprEqn) -> Operation:
    if kind_of(eqn) in "fc":
        return operator.truediv
    # Integers are rounded towards zero, and a division by zero sets every bit.
    return lambda a, b: np.where(b == 0, ~b, (a - np.fmod(a, b)) // b)


def _remainder(eqn: JaxprEqn) -> Operation:
    return np.fmod if kind_of(eqn) == "f" else lambda a, b: np.where(b == 0, a, np.fmod(a, b))


def _power(eqn: JaxprEqn) -> Operation:
    dtype = dtype_of(eqn.outvars[0])
    # `**` would take a root for an exponent of 0.5, which differs at -0.0 and -inf.
    return plain(lambda a, b: np.float_power(a, b.astype(dtype)).astype(dtype), "f")(eqn)


def _integer_power(eqn: JaxprEqn, *, y: int) -> Operation:
    def power(x: Any, n: int) -> Any:  # by squaring, as XLA does; np.power is far slower
        if n <= 1:
            return x if n else np.ones_like(x)
        half = power(x * x, n // 2)
        return x * half if n % 2 else half

    return (lambda x: power(x, y)) if y >= 0 else (lambda x: 1 / power(x, -y))


def _round(eqn: JaxprEqn, *, rounding_method: Any) -> Operation:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint
    return lambda x: np.where(abs(x - np.trunc(x)) == 0.5, x + np.copysign(0.5, x), np.rint(x))


def _complex(real: Any, imag: Any) -> Any:
    result = np.empty(np.broadcast(real, imag).shape, np.result_type(real, np.complex64))
    result.real, result.imag = real, imag  # a product with 1j would spread a NaN to both parts
    return result


def _convert(eqn: JaxprEqn, *, new_dtype: Any, weak_type: bool) -> Operation:
    new = np.dtype(new_dtype)
    if kind_of(eqn) == "c" and new.kind != "c":
        return plain(lambda x: x.real.astype(new), "c" * (new.kind == "f"))(eqn)
    if kind_of(eqn) != "f" or new.kind not in "iu":
        return lambda x: x.astype(new, copy=False)
    least, most = new.type(np.iinfo(new).min), new.type(np.iinfo(new).max)

    def saturated(x: Any) -> Any:
        inside = np.where(np.isnan(x), 0, x).astype(new)
        return np.where(x >= float(most), most, np.where(x <= float(least), least, inside))

    return saturated


def _bitcast(eqn: JaxprEqn, *, new_dtype: Any) -> Operation:
    shape = shape_of(eqn.outvars[0])
    return lambda x: x.ravel().view(new_dtype).reshape(shape)


def _select(eqn: JaxprEqn) -> Operation:
    if kind_of(eqn) != "b" or len(eqn.invars) != 3:
        return lambda which, *cases: np.choose(which.astype(np.intp), cases, mode="clip")
    if shape_of(eqn.invars[0]):
        return lambda which, if_false, if_true: np.where(which, if_true, if_false)
    return lambda which, if_false, if_true: if_true if which else if_false


def _shift_right(kind: str) -> Rule:
    return plain(lambda a, b: (_bits(a, kind) >> _bits(b, kind)).view(a.dtype))


def _special(name: str) -> Rule:
    def rule(eqn: JaxprEqn) -> Operation:
        from scipy import special  # slow to import, and seldom needed

        return plain(getattr(special, name), "f")(eqn)

    return rule


def _horner(x: Any, *coefficients: Any) -> Any:
    return reduce(lambda total, coefficient: total * x + coefficient, reversed(coefficients))


# On scalars, Python's operators are ten times as quick as NumPy's functions.
_FOR_ANY: dict[str, Operation] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "eq", "ne")},
    **{name: getattr(np, name) for name in ("real", "imag", "exp", "log", "sqrt", "sin", "cos")},
    "add_any": operator.add,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": _horner,
    "complex": _complex,
    "copy": lambda x: x,
    "stop_gradient": lambda x: x,
    "optimization_barrier": lambda *arrays: arrays,
}
_FOR_REALS: dict[str, Operation] = {
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "xor")},
    **{name: getattr(np, name) for name in ("exp2", "expm1", "log2", "log1p", "cbrt", "nextafter")},
    **{name: getattr(np, name) for name in ("tan", "sinh", "cosh", "tanh", "floor", "ceil")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sinh", "cosh", "tanh")},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "shift_left": operator.lshift,
    "is_finite": np.isfinite,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "sign": lambda x: np.where(x == 0, x, np.sign(x)),
    "lt_to": lambda a, b: total_order(a) < total_order(b),
    "le_to": lambda a, b: total_order(a) <= total_order(b),
}
RULES: dict[str, Rule] = {
    **{name: plain(operation) for name, operation in _FOR_ANY.items()},
    **{name: plain(operation, "biuf") for name, operation in _FOR_REALS.items()},
    "max": _extremum(np.maximum),
    "min": _extremum(np.minimum),
    "clamp": _clamp,
    "div": _divide,
    "rem": _remainder,
    "pow": _power,
    "integer_pow": _integer_power,
    "round": _round,
    "conj": lambda eqn, *, input_dtype: plain(np.conj, "c")(eqn),
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "select_n": _select,
    "shift_right_arithmetic": _shift_right("i"),
    "shift_right_logical": _shift_right("u"),
    "erf": _special("erf"),
    "erfc": _special("erfc"),
}
