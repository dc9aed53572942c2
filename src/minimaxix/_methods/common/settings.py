"""Checks of the methods' settings, and of the problems that they are given."""

import math
import numbers
from typing import Any

from ..._model.problem import Problem


def check_range(
    method: Any, field: str, low: float, high: float = math.inf, *, closed: bool = False
) -> None:
    """The field must be a number above `low`, or equal to it if `closed`, and below `high`."""
    value = getattr(method, field)
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and (low < value < high or (closed and value == low))):
        wanted = f"of at least {low:g}" if closed else f"above {low:g}"
        _refuse(method, field, f"a number {wanted}" + (f" and below {high:g}" * (high < math.inf)))
    # A NumPy scalar would widen float32 arithmetic.
    object.__setattr__(method, field, float(value))


def check_count(method: Any, field: str) -> None:
    value = getattr(method, field)
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < 1:
        _refuse(method, field, "a whole number from 1 up")


def check_choice(method: Any, field: str, *choices: str) -> None:
    value = getattr(method, field)
    if not (isinstance(value, str) and value in choices):
        _refuse(method, field, " or ".join(map(repr, choices)))


def refuse_equalities(method: Any, problem: Problem) -> None:
    if problem.n_eq:
        raise ValueError(
            f"{type(method).__name__} cannot take eq: it moves through the interior of the feasible"
            " set, and an equality leaves none. Use method=mx.InteriorPoint() or mx.AdaptiveNCP()."
        )


def _refuse(method: Any, field: str, wanted: str) -> None:
    raise ValueError(
        f"{type(method).__name__}: {field} must be {wanted}; got {getattr(method, field)!r}."
        f" Leave it out for the default, {getattr(type(method), field)!r}."
    )
