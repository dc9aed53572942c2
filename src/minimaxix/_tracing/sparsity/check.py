"""A trial of the patterns on the program itself, so that a wrong rule gives no wrong derivative.

Along a direction in a random part of the variables, an output whose set misses that part is exactly
zero. That needs no tolerance, so rounding cannot refute a right pattern.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..interpreter.machine import Machine
from ..walker import Closed, dtype_of, equations, shape_of
from .sets import Sets

# A set of k members is best tried on a share 1 / k of the variables. These suit 2 to 64 or so.
_SHARES = 1 / 2, 1 / 4, 1 / 16, 1 / 64


def is_refuted(closed: Closed, constants: Sequence[Any], patterns: list[Sets]) -> bool:
    """Whether an output depends on an entry of the last input that its set lacks."""
    names = {eqn.primitive.name for eqn in equations(closed.jaxpr)}
    # At a point that the user has not chosen, a loop may never end and a callback may do harm.
    if closed.jaxpr.effects or not names.isdisjoint({"while", "pure_callback", "ffi_call"}):
        return False
    rng, machine = np.random.default_rng(0), Machine(may_compile=True)

    def drawn(var: Any) -> Any:
        """Between 0 and 1, where most functions are defined."""
        if jnp.issubdtype(dtype_of(var), jax.dtypes.extended):
            return jnp.zeros(shape_of(var), dtype_of(var))
        return np.asarray(rng.random(shape_of(var))).astype(dtype_of(var))

    *inputs, direction = map(drawn, closed.arguments)
    for index, constant in enumerate(constants):
        if not isinstance(constant, jax.core.Tracer):
            inputs[index] = constant
    for share in _SHARES:
        is_moved = rng.random(direction.size) < share
        outputs = machine.run(closed, [*inputs, direction * is_moved])
        for sets, output in zip(patterns, outputs, strict=True):
            unmoved = np.ravel(output)[sets @ is_moved == 0]
            if np.any(np.isfinite(unmoved) & (unmoved != 0)):
                return True
    return False
