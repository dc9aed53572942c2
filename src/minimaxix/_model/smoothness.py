"""Which derivatives JAX can take of a traced function."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp

from .._tracing.program import Program

OPAQUE = "pure_callback", "io_callback", "ffi_call"
# Only a program with one of these is worth the time that a trial takes.
_DOUBTFUL = (
    *OPAQUE,
    *("custom_vjp_call", "custom_jvp_call", "eig", "schur", "hessenberg", "tridiagonal"),
    *("igamma", "igammac", "regularized_incomplete_beta", "zeta"),
)


def highest_order(program: Program, constants: list[Any], dtype: Any) -> int:
    """2 if it has second derivatives, 1 if only first ones, and 0 if none."""
    if not program.uses(*_DOUBTFUL):
        return 2
    find = _highest_order if program.is_reusable else _highest_order.__wrapped__
    return find(program, tuple(map(jax.typeof, constants)), dtype)


@lru_cache(maxsize=32)
def _highest_order(program: Program, constants: tuple[Any, ...], dtype: Any) -> int:
    is_reverse = program.uses("custom_vjp_call")
    first: Callable[..., Any] = jax.jacfwd if program.uses("while") and not is_reverse else jax.grad
    x = jax.ShapeDtypeStruct((program.variables.size,), dtype)

    def gradient(constants: Any, x: Any) -> Any:
        return first(lambda x: jnp.sum(program(constants, x) ** 2))(x)

    def product(constants: Any, x: Any) -> Any:
        if is_reverse:
            return jax.grad(lambda y: gradient(constants, y) @ x)(x)
        return jax.jvp(lambda y: gradient(constants, y), (x,), (x,))

    is_missing = program.uses(*OPAQUE)
    for order, derivative in ((2, product), (1, gradient)):
        try:
            jax.eval_shape(derivative, constants, x)
        except Exception as error:  # JAX has no one kind of error for a missing rule
            is_missing |= isinstance(error, NotImplementedError)
            continue
        return order
    # A rule that is faulty, and not missing, is to raise its own error in the solve.
    return 0 if is_missing and not is_reverse else 2
