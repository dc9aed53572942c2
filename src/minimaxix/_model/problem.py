"""The problem as methods see it: flat arrays, and their derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg import staging
from .._linalg.products import identity
from .._linalg.stacks import cut, join
from .._tracing.hoisting import hoist
from .._tracing.program import Program
from .._tracing.rewriting import guarded, perturbed, softened

# With more multiplications in J'J, it pays to fold each row with its mirror image first.
_COSTLY = 10**6
# This power of the largest number has a square that is finite, with room for sums.
_PADDING_EXPONENT = 0.45
# By precision, how far below 1 a start may be and still tell the size of its variable.
_SMALL = {32: 1e-1, 64: 1e-3}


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
        typical: For each variable, its size at the start, kept near 1. It guides the methods.
        tol: The tolerance on the KKT error.
        warm_multipliers: The multipliers of an earlier solve to resume from, or `None`.
        live: False once this solve has ended. Under `vmap` an ended solve keeps stepping until
            the whole batch ends, so every inner loop should stop at once when this is false.
        is_one_sided: Whether h is followed by -h, so that every row has an upper limit only.
        widths: `None`, or for each program the widths over which its spectra are softened.
        has_moduli: Whether outputs of `fun` are the moduli of complex numbers.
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
    simulation: Any = field(default=None, kw_only=True)  # black boxes, for `QuasiNewton` alone
    is_one_sided: bool = field(default=False, kw_only=True, metadata={"static": True})
    widths: tuple[Array, ...] | None = field(default=None, kw_only=True)
    has_moduli: bool = field(default=False, kw_only=True, metadata={"static": True})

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
        return self.programs[2].output.size * (2 if self.is_one_sided else 1)

    @property
    def n_rows(self) -> int:
        return self.n_components + self.n_ineq + self.n_eq

    @property
    def mirrors(self) -> tuple[Array | None, None, Array | None]:
        """For each program, `None` or the factors with which its outputs are repeated."""
        opposite = -jnp.ones(self.n_eq // 2, self.dtype) if self.is_one_sided else None
        return self.mirror, None, opposite

    @property
    def is_component(self) -> np.ndarray:
        """For each row, whether it is a component."""
        return np.arange(self.n_rows) < self.n_components

    @property
    def is_absolute(self) -> Array:
        """For each component, whether it has a mirror image."""
        return jnp.tile(jnp.asarray(self.mirror) < 0, 2)

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    @property
    def is_costly(self) -> bool:
        return self.n**2 * self.n_rows > _COSTLY

    @property
    def has_bounds(self) -> bool:
        return self.lower is not None or self.upper is not None

    @property
    def is_constrained(self) -> bool:
        return self.has_bounds or self.n_rows > self.n_components

    @property
    def has_roots(self) -> bool:
        """Whether a function may lack a derivative where a variable is zero."""
        return any(program.uses("sqrt", "cbrt", "pow") for program in self.programs)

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
        return -(jnp.finfo(self.dtype).max ** self.dtype.type(_PADDING_EXPONENT))

    def hoisted(self) -> "Problem":
        """The same problem, with all that does not depend on x computed now."""
        programs, constants = zip(*map(hoist, self.programs, self.constants), strict=True)
        return replace(self, programs=programs, constants=constants)

    def one_sided(self) -> "Problem":
        return replace(self, is_one_sided=True) if self.n_eq else self

    def split(self, rows: Array) -> tuple[Array, Array, Array]:
        """The parts of anything stacked like the rows: components, inequalities, equalities."""
        return cut(rows, len(rows) - self.n_ineq - self.n_eq, self.n_ineq)

    def clip(self, x: Array) -> Array:
        """The point within the bounds that is nearest to `x`."""
        return jnp.clip(x, self.lower, self.upper)

    def bounds(self) -> tuple[Array, Array]:
        """The lower and the upper bounds, infinite where there are none."""
        free = jnp.full(self.n, jnp.inf, self.dtype)
        return (
            -free if self.lower is None else self.lower,
            free if self.upper is None else self.upper,
        )

    def rows(self, x: Array) -> Array:
        return self._padded([self.evaluate(index, x) for index in range(3)])

    def highest(self, x: Array, rows: Array) -> Array:
        """F, given the rows at x."""
        return jnp.max(rows[: self.n_components])

    def with_unseen(self, infeasibility: Array, x: Array, lengths: Array) -> Array:
        """`infeasibility`, or if more, that of a constraint which the rows leave out."""
        return infeasibility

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
        return join(self._mirrored([self._jacobian(index, x) for index in range(3)]))

    @staging.traced_once
    def derivatives(self, x: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """The rows, their dense Jacobian and the Hessian of the Lagrangian, from one pass."""
        if not (self.has_forward_mode and self.has_reverse_mode):
            hessian = self.hessian(x, self._of_cones(x, multipliers))
            return self.rows(x), self.jacobian(x), _finite(hessian)
        rows, slopes, hessian = self.products(x, multipliers, identity(self.n, x.dtype))
        return rows, join(self._mirrored([part.T for part in slopes])), hessian

    @staging.inlined
    def products(self, x: Array, multipliers: Array, directions: Array) -> tuple[Array, Any, Array]:
        """The rows, and the derivatives of `along` for each direction.

        Entries that are not finite become zero, if `rounding` can tell the rows without a slope.
        """
        folded = self._folded(self._of_cones(x, multipliers))
        outputs, slopes, bending = self._bare()._along_each(x, folded, directions)
        slopes = list(map(_finite, slopes)) if self.has_forward_mode else slopes
        return self._padded(outputs), slopes, _finite(bending)

    def _bare(self) -> "Problem":
        """Without what the outputs do not depend on, so that more of its uses share a trace."""
        return replace(self, is_one_sided=False, warm_multipliers=None)

    @staging.traced_once
    def _along_each(self, x: Array, folded: list[Array], directions: Array) -> Any:
        return jax.vmap(self.along, (None, None, 0), (None, 0, 0))(x, folded, directions)

    def along(self, x: Array, folded: list[Array], direction: Array) -> tuple[Any, Any, Array]:
        """The outputs of each program, and the slopes of those and of the Lagrangian's gradient.

        `folded` has, for each program, one multiplier for each of its outputs.
        """

        def with_gradient(x: Array, folded: list[Array]) -> tuple[list[Array], Array]:
            outputs, pull = jax.vjp(lambda x: [self.evaluate(i, x) for i in range(3)], x)
            return outputs, pull(folded)[0]

        if self.has_forward_mode:
            (outputs, _), slopes = jax.jvp(lambda x: with_gradient(x, folded), (x,), (direction,))
            return outputs, *slopes
        _, pull, outputs = jax.vjp(lambda *a: with_gradient(*a)[::-1], x, folded, has_aux=True)
        bending, slopes = pull(direction)
        return outputs, slopes, bending

    def gradients(self, x: Array, outputs: np.ndarray) -> Array:
        """The gradients of a few outputs, which are numbered through all three programs."""
        found, first = [jnp.zeros((0, self.n), self.dtype)], 0
        for index, program in enumerate(self.programs):
            own = outputs[(outputs >= first) & (outputs < first + program.output.size)] - first
            if own.size:
                function = lambda x, index=index, own=own: self.evaluate(index, x)[own]
                rows = jax.jacrev(function)(x)
                found.append(_mended(function, x, rows) if self.has_forward_mode else rows)
            first += program.output.size
        return join(found)

    def rounding(self, x: Array) -> Array:
        """For each row, the rounding error of the sums within it; NaN if it has no derivative."""
        return jnp.abs(join(self._mirrored(self._bare()._rounding_of_outputs(x))))

    @staging.traced_once
    def _rounding_of_outputs(self, x: Array) -> list[Array]:
        def of_outputs(index: int) -> Array:
            program, constants = self.programs[index], self.constants[index]
            if not (self.has_forward_mode and program.output.size):
                return jnp.zeros_like(self.evaluate(index, x))
            variant, zero = perturbed(program, self.dtype), jnp.zeros((), self.dtype)

            def outputs(error: Array, x: Array) -> Array:
                given = constants if variant is None else [error, *constants]
                return self._outputs(index, variant or program, given, x)

            # A tangent of zero in x turns an infinite derivative into NaN.
            values, errors = jax.jvp(outputs, (zero, x), (zero + self.eps, jnp.zeros_like(x)))
            return jnp.where(values == -jnp.inf, 0, errors)

        return [of_outputs(index) for index in range(3)]

    def lagrangian(self, x: Array, multipliers: Array) -> Array:
        parts = enumerate(self._folded(multipliers))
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
        return fold(weights, self.mirror)

    def evaluate(self, index: int, x: Array) -> Array:
        """The outputs of one of `programs`."""
        program, constants = guarded(self.programs[index]), self.constants[index]
        if self.widths is not None and (widths := self.widths[index]).size:
            program, constants = softened(program, widths), [widths, *constants]
        return self._outputs(index, program, constants, x)

    def _outputs(self, index: int, program: Program, constants: list[Any], x: Array) -> Array:
        return program(constants, x)

    def _jacobian(self, index: int, x: Array) -> Array:
        count = self.programs[index].output.size
        if count == 0:
            return jnp.zeros((0, self.n), self.dtype)
        # A reverse pass costs about two forward ones.
        reverse = self.has_reverse_mode and (2 * count < self.n or not self.has_forward_mode)
        differentiate: Callable[..., Any] = jax.jacrev if reverse else jax.jacfwd
        return differentiate(lambda x: self.evaluate(index, x))(x)

    def _of_cones(self, x: Array, multipliers: Array) -> Array:
        """The weights that give a modulus and its mirror image the curvature of |r| <= F.

        The difference of their two multipliers would, on the central path and at a solution. Away
        from it, that difference over |r| may have any size and sign; their sum over F cannot.
        """
        if not self.has_moduli:
            return multipliers
        f = self.rows(x)[: self.n_components]
        shares = jnp.where(self.is_absolute & (jnp.max(f) > 0), f / jnp.max(f), 1)
        return multipliers.at[: f.size].multiply(shares)

    def _padded(self, outputs: list[Array]) -> Array:
        f, c, h = self._mirrored(outputs)
        return join([*(jnp.where(part == -jnp.inf, self.padding, part) for part in (f, c)), h])

    def _mirrored(self, parts: list[Array]) -> list[Array]:
        """For each program, its rows, from anything that has an entry for each of its outputs."""
        return [
            part
            if m is None
            else jnp.concatenate([part, m.reshape(-1, *[1] * (part.ndim - 1)) * part])
            for part, m in zip(parts, self.mirrors, strict=True)
        ]

    def _folded(self, multipliers: Array) -> list[Array]:
        """For each program, one multiplier for each of its outputs."""
        return list(map(fold, self.split(multipliers), self.mirrors))


def _mended(function: Callable[[Array], Array], x: Array, jacobian: Array) -> Array:
    """Forward mode for each column that reverse mode has lost, as in the idle side of a `where`."""

    def mend(state: tuple[Array, Array]) -> tuple[Array, Array]:
        jacobian, is_lost = state
        is_next = jnp.arange(x.size) == jnp.argmax(is_lost)
        column = _finite(jax.jvp(function, (x,), (is_next.astype(x.dtype),))[1])
        return jnp.where(is_next[None, :], column[:, None], jacobian), is_lost & ~is_next

    is_lost = ~jnp.all(jnp.isfinite(jacobian), axis=0) & jnp.all(jnp.isfinite(function(x)))
    return staging.while_loop(lambda state: jnp.any(state[1]), mend, (jacobian, is_lost))[0]


def _finite(matrix: Array) -> Array:
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def fold(multipliers: Array, mirror: Array | None) -> Array:
    """One multiplier for each output, from those of the outputs and of their mirror images."""
    if mirror is None:
        return multipliers
    return multipliers[: mirror.size] + mirror * multipliers[mirror.size :]


def small(dtype: Any) -> float:
    return _SMALL[jnp.finfo(dtype).bits]


def typical_sizes(x0: Array) -> Array:
    return jnp.clip(jnp.abs(x0), small(x0.dtype), 1)
