"""The table of rules.

A rule takes an equation and, by name, its parameters, and returns a function of NumPy arrays. That
function never changes its inputs. A rule declines a case by raising `NotImplementedError`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from ..walker import bind
from . import algebra, arrays, callbacks, elementwise, indexing

RULES: dict[str, Callable[..., Any]] = {
    **elementwise.RULES,
    **arrays.RULES,
    **indexing.RULES,
    **algebra.RULES,
    **callbacks.RULES,
}
# Parameters that change nothing on one device, and those that change nothing while they are `None`.
_PLACEMENTS, _OPTIONS = ("sharding", "out_sharding"), ("accuracy", "out_dtype")
# NumPy has no random keys, and rounds narrower floats at other places than XLA does.
_TYPES = frozenset(map(np.dtype, "?bBhHiIqQfdFD"))


def is_plain(atom: Any) -> bool:
    """Whether a value can be a NumPy array, which a random key or a mutable `Ref` cannot."""
    return type(atom.aval).__name__ == "ShapedArray" and atom.aval.dtype in _TYPES


def evaluate(eqn: JaxprEqn, inputs: Sequence[Any], **changes: Any) -> Sequence[Any]:
    """Like `bind` for concrete inputs of the equation's shapes, but it compiles only if it must."""
    operation = operation_for(eqn.replace(params={**eqn.params, **changes}))
    if operation is None:
        return bind(eqn, inputs, **changes)
    with np.errstate(all="ignore"):
        outputs = operation(*map(np.asarray, inputs))
    return outputs if eqn.primitive.multiple_results else [outputs]


def operation_for(eqn: JaxprEqn) -> Callable[..., Any] | None:
    """The equation as a NumPy function, or `None` if anything about it is unknown."""
    rule = RULES.get(eqn.primitive.name)
    if rule is None or not all(map(is_plain, (*eqn.invars, *eqn.outvars))):
        return None
    is_ignored = lambda name, value: name in _PLACEMENTS or (value is None and name in _OPTIONS)
    given = {name: value for name, value in eqn.params.items() if not is_ignored(name, value)}
    try:
        return rule(eqn, **given)
    except (TypeError, NotImplementedError):  # a TypeError means other parameters than its own
        return None
