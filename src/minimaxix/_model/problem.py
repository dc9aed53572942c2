"""The problem as methods see it: flat arrays, and their derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.stacks import cut, join
from .._tracing.hoisting import hoist
from .._tracing.program import Program


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """Minimise `max(f(x))` subject to `c(x) <= 0`, `h(x) = 0` and `lower <= x <= upper`.

    The *rows* are f, c and h in one vector. Multipliers and Jacobians are stacked the same way.

    Attributes:
        programs: The traced `fun`, `ineq` and `eq`.
        constants: For each program, the arrays that it closes over, and `args`.
        lower: The lower bounds, or `None`. Infinite entries are free.
        upper: The upper bounds, or `None`.
        mirror: `None`, or for each output of `fun` -1 if its absolute value counts and 1 if not.
            The components f are then `fun` followed by `mirror * fun`.
        typical: For each variable, the size below which it counts as zero.
        tol: The tolerance on the KKT error.
        warm_multipliers: The multipliers of an earlier solve to resume from, or `None`.
        live: False once this solve has ended. Under `vmap` an ended solve keeps stepping until
            the whole batch ends, so every inner loop should stop at once when this is false.
    """

    programs: tuple[Program, Program, Program] = field(metadata={"static": True})
    constants: tuple[list[Any], list[Any], list[Any]]
    lower: Array | None
    upper: Array | None
    mirror: Array | None
    typical: Array
    tol: Array
    warm_multipliers: Array | None
    live: Array

    @property
    def dtype(self) -> jnp.dtype:
        return self.typical.dtype

    @property
    def n(self) -> int:
        return self.programs[0].variables.size

    @property
    def n_components(self) -> int:
        return self.programs[0].output.size * (1 if self.mirror is None else 2)

    @property
    def n_ineq(self) -> int:
        return self.programs[1].output.size

    @property
    def n_eq(self) -> int:
        return self.programs[2].output.size

    @property
    def n_rows(self) -> int:
        return self.n_components + self.n_ineq + self.n_eq

    @property
    def has_bounds(self) -> bool:
        return self.lower is not None or self.upper is not None

    @property
    def is_constrained(self) -> bool:
        return self.has_bounds or self.n_rows > self.n_components

    @property
    def has_forward_mode(self) -> bool:
        return not any(program.uses("custom_vjp_call") for program in self.programs)

    @property
    def has_reverse_mode(self) -> bool:
        # A loop within a `custom_vjp`, as in an ODE solver, is no obstacle.
        return not (self.has_forward_mode and any(p.uses("while") for p in self.programs))

    @property
    def padding(self) -> Array:
        """What stands for -inf, the usual mask of a maximum: far down, but with a finite square."""
        return -(jnp.finfo(self.dtype).max ** self.dtype.type(0.45))

    def hoisted(self) -> "Problem":
        """The same problem, with all that does not depend on x computed now."""
        programs, constants = zip(*map(hoist, self.programs, self.constants), strict=True)
        return replace(self, programs=programs, constants=constants)

    def split(self, rows: Array) -> tuple[Array, Array, Array]:
        """The parts of anything stacked like the rows: components, inequalities, equalities."""
        return cut(rows, len(rows) - self.n_ineq - self.n_eq, self.n_ineq)

    def clip(self, x: Array) -> Array:
        """The point within the bounds that is nearest to `x`."""
        return jnp.clip(x, self.lower, self.upper)

    def rows(self, x: Array) -> Array:
        f, c, h = (self.evaluate(index, x) for index in range(3))
        padded = lambda part: jnp.where(part == -jnp.inf, self.padding, part)
        return join([padded(self._mirrored(f)), padded(c), h])

    def trial_rows(self, x: Array) -> Array:
        """The rows at a point that a search tries; NaN if it must not go there."""
        return self.rows(x)

    def violation(self, x: Array, rows: Array) -> Array:
        """The largest violation of a constraint or bound, in the user's units."""
        _, c, h = self.split(rows)
        parts = [c, jnp.abs(h)]
        parts += [] if self.lower is None else [self.lower - x]
        parts += [] if self.upper is None else [x - self.upper]
        return jnp.max(join(parts), initial=0)

    def jacobian(self, x: Array) -> Array:
        """The dense Jacobian of the rows, each function by the mode that suits its shape."""
        f, c, h = (self._jacobian(index, x) for index in range(3))
        return join([self._mirrored(f), c, h])

    def lagrangian(self, x: Array, multipliers: Array) -> Array:
        weights, of_ineq, of_eq = self.split(multipliers)
        parts = enumerate((self.signed(weights), of_ineq, of_eq))
        return jnp.asarray(sum(jnp.sum(part * self.evaluate(index, x)) for index, part in parts))

    def gradient(self, x: Array, multipliers: Array) -> Array:
        """The gradient of the Lagrangian, without forming the Jacobian."""
        differentiate = jax.grad if self.has_reverse_mode else jax.jacfwd
        return differentiate(self.lagrangian)(x, multipliers)

    def hessian(self, x: Array, multipliers: Array) -> Array:
        """The dense Hessian of the Lagrangian."""
        differentiate = jax.jacfwd if self.has_forward_mode else jax.jacrev
        return differentiate(self.gradient)(x, multipliers)

    def hessian_product(self, x: Array, multipliers: Array, direction: Array) -> Array:
        """The Hessian of the Lagrangian times `direction`, without forming it."""
        if self.has_forward_mode:
            return jax.jvp(lambda x: self.gradient(x, multipliers), (x,), (direction,))[1]
        return jax.grad(lambda x: self.gradient(x, multipliers) @ direction)(x)

    def jacobian_product(self, x: Array, direction: Array) -> Array:
        """The Jacobian of the rows times `direction`, without forming it."""
        if self.has_forward_mode:
            return jax.jvp(self.rows, (x,), (direction,))[1]
        zero = jnp.zeros(self.n_rows, self.dtype)
        return jax.grad(lambda multipliers: self.gradient(x, multipliers) @ direction)(zero)

    def signed(self, weights: Array) -> Array:
        """Weights on the components, as one signed weight for each output of `fun`."""
        if self.mirror is None:
            return weights
        direct, mirrored = jnp.split(weights, 2)
        return direct + self.mirror * mirrored

    def evaluate(self, index: int, x: Array) -> Array:
        """The outputs of one of `programs`."""
        return self.programs[index](self.constants[index], x)

    def _jacobian(self, index: int, x: Array) -> Array:
        count = self.programs[index].output.size
        if count == 0:
            return jnp.zeros((0, self.n), self.dtype)
        # A reverse pass costs about two forward ones.
        reverse = self.has_reverse_mode and (2 * count < self.n or not self.has_forward_mode)
        differentiate: Callable[..., Any] = jax.jacrev if reverse else jax.jacfwd
        return differentiate(lambda x: self.evaluate(index, x))(x)

    def _mirrored(self, f: Array) -> Array:
        if self.mirror is None:
            return f
        return jnp.concatenate([f, self.mirror.reshape(-1, *[1] * (f.ndim - 1)) * f])
