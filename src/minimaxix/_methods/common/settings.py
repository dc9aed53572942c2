"""The ranges of the methods' settings, and their checks."""

import dataclasses
import math
import numbers
from typing import Any, Literal, get_args, get_origin


def number(default: float, low: float = 0, high: float = math.inf, *, closed: bool = False) -> Any:
    """A field for a number above `low`, or equal to it if `closed`, and below `high`."""
    return dataclasses.field(default=default, metadata={"range": (low, high, closed)})


def check_fields(method: Any) -> None:
    """Check each field that is a `number`, and each whose type is `int` or a `Literal`."""
    for setting in dataclasses.fields(method):
        name, value = setting.name, getattr(method, setting.name)
        is_choice, choices = get_origin(setting.type) is Literal, get_args(setting.type)
        if "range" in setting.metadata:
            _check_range(method, name, *setting.metadata["range"])
        elif setting.type is int:
            check_count(method, name)
        elif is_choice and not (isinstance(value, str) and value in choices):
            _refuse(method, name, " or ".join(map(repr, choices)))


def check_count(method: Any, field: str) -> None:
    value = getattr(method, field)
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < 1:
        _refuse(method, field, "a whole number from 1 up")


def _check_range(method: Any, field: str, low: float, high: float, closed: bool) -> None:
    value = getattr(method, field)
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and (low < value < high or (closed and value == low))):
        wanted = f"of at least {low:g}" if closed else f"above {low:g}"
        _refuse(method, field, f"a number {wanted}" + (f" and below {high:g}" * (high < math.inf)))
    # A NumPy scalar would widen float32 arithmetic.
    object.__setattr__(method, field, float(value))


def _refuse(method: Any, field: str, wanted: str) -> None:
    raise ValueError(
        f"{type(method).__name__}: {field} must be {wanted}; got {getattr(method, field)!r}."
        f" Leave it out for the default, {getattr(type(method), field)!r}."
    )
