"""Inertia correction: shift K until it is positive definite."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import staging
from .protocol import Factor, Form, System


def correct_inertia(
    system: System,
    form: Form,
    metric: Array,
    first: Array,
    raised: Callable[[Array], Array],
    largest: float,
    live: Array | bool = True,
    is_needless: Array | bool = False,
) -> tuple[Factor, Array]:
    """The factor of K + shift * diag(metric), and the shift.

    It tries `first`, and then `raised(shift)` until one will do or has reached `largest`. Unless
    `live`, it stops after the first. If `is_needless`, it tries none, and the factor means nothing.
    """

    shapes: Any = jax.eval_shape(system.factor, form)
    # A factor may hold its system, which the loop would copy at every attempt.
    holds_system = hasattr(shapes, "system")
    lean = lambda factor: factor._replace(system=None) if holds_system else factor

    def attempt(last: tuple[Any, Array]) -> tuple[Any, Array]:
        shift = jnp.where(last[1] < 0, first, raised(last[1]))
        return lean(system.factor(form._replace(diagonal=form.diagonal + shift * metric))), shift

    def has_failed(last: tuple[Any, Array]) -> Array:
        factor, shift = last
        return jnp.where(
            shift < 0, ~jnp.asarray(is_needless), live & ~factor.is_definite & (shift < largest)
        )

    # The first attempt is made within the loop too, so that the factorisation is compiled once.
    blank = jax.tree.map(jnp.zeros_like, lean(shapes))
    factor, shift = staging.while_loop(has_failed, attempt, (blank, -jnp.ones_like(first)))
    return factor._replace(system=system) if holds_system else factor, shift
