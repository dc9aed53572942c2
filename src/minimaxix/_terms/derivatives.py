"""Which derivatives JAX can take of a traced function, and by which mode."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import staging
from .._tracing.program import Program

OPAQUE = "pure_callback", "io_callback", "ffi_call"
# Only a program with one of these is worth the time that a trial takes.
_DOUBTFUL = (
    *OPAQUE,
    *("custom_vjp_call", "custom_jvp_call", "eig", "schur", "hessenberg", "tridiagonal"),
    *("igamma", "igammac", "regularized_incomplete_beta", "zeta"),
)


class Modes(NamedTuple):
    """The modes of automatic differentiation that some programs allow; at least one."""

    forward: bool
    reverse: bool

    @classmethod
    def of(cls, programs: Iterable[Program]) -> "Modes":
        used = frozenset[str]().union(*(program.primitives for program in programs))
        # A loop within a `custom_vjp`, as in an ODE solver, is no obstacle to reverse mode.
        return cls("custom_vjp_call" not in used, "custom_vjp_call" in used or "while" not in used)

    def jacobian(self, function: Any, prefers_reverse: bool = False, **options: Any) -> Any:
        is_reverse = self.reverse and (prefers_reverse or not self.forward)
        return (jax.jacrev if is_reverse else jax.jacfwd)(function, **options)

    def gradient(self, function: Any) -> Any:
        return (jax.grad if self.reverse else jax.jacfwd)(function)

    def jacobian_product(self, function: Callable[[Array], Array], x: Array, along: Array) -> Array:
        if self.forward:
            return jax.jvp(function, (x,), (along,))[1]
        outputs, pull = jax.vjp(function, x)
        return jax.grad(lambda weights: pull(weights)[0] @ along)(jnp.zeros_like(outputs))

    def hessian_product(self, function: Callable[[Array], Array], x: Array, along: Array) -> Array:
        gradient = self.gradient(function)
        if self.forward:
            return jax.jvp(gradient, (x,), (along,))[1]
        return jax.grad(lambda x: gradient(x) @ along)(x)

    def jacobian_by_vectors(self, function: Callable[[Array], Array], x: Array) -> Array:
        """One row or one column at a time."""
        if self.forward:
            column = lambda along: self.jacobian_product(function, x, along)
            return staging.map_loop(column, jnp.eye(x.size, dtype=x.dtype)).T
        outputs, pull = jax.vjp(function, x)
        return staging.map_loop(pull, jnp.eye(outputs.size, dtype=x.dtype))[0]


def highest_order(program: Program, constants: list[Any]) -> int:
    """2 if it has second derivatives, 1 if only first ones, and 0 if none."""
    if not program.uses(*_DOUBTFUL):
        return 2
    find = _highest_order if program.is_reusable else _highest_order.__wrapped__
    return find(program, tuple(map(jax.typeof, constants)))


@lru_cache(maxsize=32)
def _highest_order(program: Program, constants: tuple[Any, ...]) -> int:
    modes, x = Modes.of([program]), jax.ShapeDtypeStruct((program.variables.size,), program.dtype)
    total = lambda constants: lambda x: jnp.sum(program(constants, x) ** 2)
    derivatives = {
        2: lambda constants, x: modes.hessian_product(total(constants), x, x),
        1: lambda constants, x: modes.gradient(total(constants))(x),
    }
    is_missing = program.uses(*OPAQUE)
    for order, derivative in derivatives.items():
        try:
            jax.eval_shape(derivative, constants, x)
        except Exception as error:  # JAX has no one kind of error for a missing rule
            is_missing |= isinstance(error, NotImplementedError)
            continue
        return order
    # A rule that is faulty, and not missing, is to raise its own error in the solve.
    return 0 if is_missing and modes.forward else 2
