"""Limits that keep a rational model from putting a pole into its band.

A finite problem gains by a pole between two samples, and has many local minima with one. With each
denominator held to its sign, a rational fit is quasiconvex, and the barrier keeps poles away.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._tracing.kinks import denominators_of
from ..._tracing.program import flatten
from ..term import Term, Wrapper
from ..traced import Traced


def _traced(term: Term) -> Term:
    return _traced(term.inner) if isinstance(term, Wrapper) else term


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Limits:
    function: Term
    points: Array
    signs: Any
    shape: tuple[int, ...] = field(metadata={"static": True})

    def denominators(self, x: Array) -> Array:
        def at(t: Array) -> Array:
            own: Any = _traced(self.function.at(t.reshape(self.shape)))
            run: Any = denominators_of(own.program)
            return flatten(run([*own.constants, *own.program.variables.split(x)]), x.dtype)

        return jax.vmap(at)(self.points)

    def leaves(self, x: Array) -> list[Array]:
        signs = self.signs[None, :]
        return [jnp.where(signs == 0, -1, -signs * self.denominators(x))]


def guard_of(
    function: Term, points: Array, shape: tuple[int, ...], x: Array, is_on: Array
) -> Term | None:
    """For each denominator that has one sign at x over all the points, limits that keep it so."""
    own = _traced(function)
    if not isinstance(own, Traced) or denominators_of(own.program) is None:
        return None
    signs = jnp.sign(_Limits(function, points, None, shape).denominators(x))
    signs = jnp.where(is_on & jnp.all(signs == signs[:1], axis=0), signs[0], 0)
    limits: Any = _Limits(function, points, signs, shape)
    return Traced(own.program, own.constants).fused(limits)
