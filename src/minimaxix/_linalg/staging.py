"""Quick tracing of the solver's own formulas, which is most of a first call.

Every function of `jax.numpy` is under a `jit` of its own, and tracing that costs several times what
its few operations do. `jax.disable_jit` leaves those out. It would also unroll loops and ignore our
own `jit`s, so `inlined` code takes its loops from here, and calls the user's code `as_usual`.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax
from jax import lax

Function = TypeVar("Function", bound=Callable[..., Any])


def as_usual() -> Any:
    return jax.disable_jit(False)


def inlined(function: Function) -> Function:
    """`function`, traced without the `jit`s within `jax.numpy`."""
    return cast(Function, jax.disable_jit()(function))


def traced_once(function: Function, **options: Any) -> Function:
    """`inlined` and under `jit`, so that all its calls on the same shapes share one trace."""
    jitted = jax.jit(inlined(function), **options)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        with as_usual():
            return jitted(*arguments)

    return cast(Function, call)


def _staged(control_flow: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any, **options: Any) -> Any:
        with as_usual():
            return control_flow(*(inlined(a) if callable(a) else a for a in arguments), **options)

    return call


cond = _staged(lax.cond)
while_loop = _staged(lax.while_loop)
fori_loop = _staged(lax.fori_loop)
scan = _staged(lax.scan)
map_loop = _staged(lax.map)
