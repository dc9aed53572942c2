"""The problem as methods see it: flat arrays, and their derivatives."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._host.call import Handle
from .._host.watch import Watch
from .._linalg import staging
from .._linalg.cholesky import UNROLLED_ORDER
from .._linalg.products import finite, identity
from .._linalg.stacks import cut, join
from .._terms.cones import EQ, FUN, INEQ, Cones
from .._terms.derivatives import Modes
from .._terms.kinks import lifted
from .._terms.term import Searched, Term, outputs_of
from .._terms.working_set import WorkingSet
from .._tracing.identity import at_identity
from .._tracing.program import Layout, Program
from .directional import along_each, curvature_along_each, mended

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
        groups: The terms of `fun`, of `ineq` and of `eq`.
        cones: How the rows follow from their outputs.
        lower: The lower bounds, or `None`. Infinite entries are free.
        upper: The upper bounds, or `None`.
        tol: The tolerance on the KKT error.
        variables: The layout of x.
        typical: For each variable, its size at the start, kept near 1. It guides the methods.
        start: The x0 that the user gave, even for a warm start.
        warm_multipliers: The multipliers of an earlier solve to resume from, or `None`.
        is_cold: Unless `None`, whether to ignore those. So one program serves both kinds of start.
        rough_tol: Unless `None`, an estimated error below this ends the solve without a verdict.
        live: False once this solve has ended. Under `vmap` an ended solve keeps stepping until
            the whole batch ends, so every inner loop should stop at once when this is false.
        handle: The Python side of this call, if it has one.
        watch: What can stop it from outside, if anything.
        structure: The plan of a sparse KKT system, if the method has made one.
        working_counts: How many components and inequalities its working set holds; 0 for all.
    """

    groups: tuple[tuple[Term, ...], ...]
    cones: Cones
    lower: Array | None
    upper: Array | None
    tol: Array
    variables: Layout = field(metadata={"static": True})
    typical: Any = None
    start: Any = None
    warm_multipliers: Array | None = None
    is_cold: Any = None
    rough_tol: Any = None
    live: Any = None
    handle: Handle | None = None
    watch: Watch | None = None
    structure: Any = field(default=None, metadata={"static": True})
    working_counts: tuple[int, int] = field(default=(0, 0), metadata={"static": True})

    @property
    def dtype(self) -> jnp.dtype:
        return self.tol.dtype

    @property
    def n(self) -> int:
        return self.variables.size

    @property
    def n_components(self) -> int:
        return self.cones.counts[FUN]

    @property
    def n_ineq(self) -> int:
        return self.cones.counts[INEQ]

    @property
    def n_eq(self) -> int:
        return self.cones.counts[EQ]

    @property
    def n_rows(self) -> int:
        return sum(self.cones.counts)

    @property
    def is_component(self) -> np.ndarray:
        """For each row, whether it is a component."""
        return np.arange(self.n_rows) < self.n_components

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    @property
    def is_warm(self) -> Any:
        """Whether `warm_multipliers` count."""
        if self.warm_multipliers is None or self.is_cold is None:
            return np.bool_(self.warm_multipliers is not None)
        return ~self.is_cold

    @property
    def has_bounds(self) -> bool:
        return self.lower is not None or self.upper is not None

    @property
    def is_constrained(self) -> bool:
        return self.has_bounds or self.n_rows > self.n_components

    @property
    def padding(self) -> Array:
        """What stands for -inf, the usual mask of a maximum: far down, but with a finite square."""
        return -(jnp.finfo(self.dtype).max ** self.dtype.type(_PADDING_EXPONENT))

    # The terms.

    @property
    def terms(self) -> list[Term]:
        return [term for group in self.groups for term in group]

    @property
    def programs(self) -> tuple[Program, ...]:
        return tuple(program for term in self.terms for program in term.programs)

    @property
    def objective_programs(self) -> list[Program]:
        return [program for term in self.groups[FUN] for program in term.programs]

    @property
    def modes(self) -> Modes:
        return Modes.of(self.programs)

    def uses(self, *primitives: str) -> bool:
        return any(program.uses(*primitives) for program in self.programs)

    @property
    def rounds(self) -> bool:
        """Whether `fun` rounds or counts, which hides a dependence on x from its derivative."""
        return any(program.rounds for program in self.objective_programs)

    @property
    def has_roots(self) -> bool:
        """Whether a function may lack a derivative where a variable is zero."""
        return self.uses("sqrt", "cbrt", "pow")

    @property
    def is_nonnegative(self) -> Array | bool:
        """Whether F is known never to be negative, so that a zero of it is a minimum."""
        if any(term.is_nonnegative for term in self.groups[FUN]):
            return True
        return self.cones.mirrors[FUN] is not None and jnp.any(self.cones.is_absolute()[FUN])

    def with_terms(self, terms: Iterable[Term]) -> "Problem":
        new = iter(terms)
        return replace(self, groups=tuple(tuple(next(new) for _ in old) for old in self.groups))

    def by_term(self, parts: Sequence[Array]) -> Iterator[Array]:
        """Each term's entries of the three parts."""
        for group, part in zip(self.groups, parts, strict=True):
            ends = np.cumsum([0, *(term.size for term in group)])
            yield from (cut(part, a, b - a)[1] for a, b in pairwise(ends))

    def by_part(self, entries: Iterable[Array], dtype: Any = None) -> list[Array]:
        """The reverse of `by_term`."""
        each = iter(entries)
        return [join([next(each) for _ in group], dtype or self.dtype) for group in self.groups]

    @property
    def searched(self) -> list[Searched]:
        return [term for term in self.terms if isinstance(term, Searched)]

    @property
    def states(self) -> list[Any]:
        """Of the terms that search."""
        return [term.state for term in self.searched]

    def with_states(self, states: Iterable[Any]) -> "Problem":
        new = iter(states)
        put: Any = lambda term: replace(term, state=next(new))
        return self.with_terms(put(t) if isinstance(t, Searched) else t for t in self.terms)

    def begun(self, x: Array, earlier: Iterable[Any] = ()) -> "Problem":
        """Ready for a solve from x. A warm start has what the terms that search had `earlier`."""
        each = iter(earlier)
        return self.with_states(t.begun(next(each, None), self.clip(x)) for t in self.searched)

    def hoisted(self) -> "Problem":
        """The same problem, with all that does not depend on x computed now."""
        return self.with_terms(term.hoisted() for term in self.terms)

    def lifted(self) -> "Problem":
        """With the kinks of `fun` and `ineq` softenable, where the rows can only rise with them."""
        is_absolute = self.cones.mirrors[FUN] is not None
        fun = tuple(lifted(term, is_absolute, is_limit=False) for term in self.groups[FUN])
        ineq = tuple(lifted(term, False, is_limit=True) for term in self.groups[INEQ])
        return replace(self, groups=(fun, ineq, self.groups[EQ]))

    def one_sided(self) -> "Problem":
        """With h followed by -h, so that every row has an upper limit only."""
        return replace(self, cones=self.cones.one_sided(self.dtype))

    def restricted(self, chosen: Array | None) -> "Problem":
        """With the working set that holds the `chosen` components, and then inequalities."""
        if chosen is None:
            return self
        groups, cones = list(self.groups), self.cones
        for part, rows in enumerate(cut(chosen, *self.working_counts)[:EQ]):
            if rows.size:
                groups[part] = (WorkingSet(groups[part], cones.mirrors[part], rows),)
                cones = cones.restricted(part, rows)
        return replace(self, groups=tuple(groups), cones=cones, warm_multipliers=None)

    def shown(self, whole: Sequence[int]) -> Array | None:
        """With a working set, the number of each output among all, which have these sizes."""
        chosen = [group[0].shown if group else None for group in self.groups]
        if all(indices is None for indices in chosen):
            return None
        each = zip(chosen, whole, np.cumsum([0, *whole]).tolist(), strict=False)
        every = lambda size: jnp.arange(size, dtype=jnp.int32)
        return join(first + (every(size) if own is None else own) for own, size, first in each)

    # Values.

    def split(self, rows: Array) -> tuple[Array, Array, Array]:
        """The parts of anything stacked like the rows: components, inequalities, equalities."""
        return cut(rows, len(rows) - self.n_ineq - self.n_eq, self.n_ineq)

    def clip(self, x: Array) -> Array:
        """The point within the bounds that is nearest to `x`."""
        return jnp.clip(x, self.lower, self.upper)

    def bounds(self) -> tuple[Array, Array]:
        """The lower and the upper bounds, infinite where there are none."""
        free = jnp.full(self.n, jnp.inf, self.dtype)
        lower = -free if self.lower is None else self.lower
        return lower, free if self.upper is None else self.upper

    def outputs(self, x: Array) -> list[Array]:
        """Of `fun`, `ineq` and `eq`."""
        return [outputs_of(group, x) for group in self.groups]

    def rows(self, x: Array) -> Array:
        return self.rows_from(self.outputs(x))

    def rows_from(self, outputs: Sequence[Array]) -> Array:
        f, c, h = self.cones.mirrored(outputs)
        return join([*(jnp.where(part == -jnp.inf, self.padding, part) for part in (f, c)), h])

    def trial_rows(self, x: Array) -> Array:
        """The rows at a point that a search tries; NaN if it must not go there."""
        is_allowed = reduce(lambda a, b: a & b, (term.allows(x) for term in self.terms))
        return self.rows(x) if is_allowed is True else jnp.where(is_allowed, self.rows(x), jnp.nan)

    def highest(self, x: Array, rows: Array) -> Array:
        """F, given the rows at x."""
        hidden = (term.largest_hidden(x) for term in self.groups[FUN])
        return _largest(jnp.max(rows[: self.n_components]), hidden)

    def violation(self, x: Array, rows: Array) -> Array:
        """The largest violation of a constraint or bound, in the user's units."""
        _, c, h = self.split(rows)
        parts = [c, jnp.abs(h)]
        parts += [] if self.lower is None else [self.lower - x]
        parts += [] if self.upper is None else [x - self.upper]
        hidden = (term.largest_hidden(x) for term in self.groups[INEQ])
        return _largest(jnp.max(join(parts), initial=0), hidden)

    def with_hidden(self, infeasibility: Array, x: Array, lengths: Array) -> Array:
        """`infeasibility`, or if more, that of a constraint which the rows leave out."""
        hidden = (term.hidden_infeasibility(x, lengths) for term in self.groups[INEQ])
        return _largest(infeasibility, hidden)

    def rounding(self, x: Array) -> Array:
        """For each row, the rounding error of the sums within it; NaN if it has no derivative."""
        return jnp.abs(join(self.cones.mirrored(_rounding(self.groups, x))))

    # Derivatives.

    def jacobian(self, x: Array) -> Array:
        """The dense Jacobian of the rows."""
        return join(self.cones.mirrored(self._jacobians(x)))

    def _jacobians(self, x: Array) -> list[Array]:
        none = jnp.zeros((0, self.n), self.dtype)
        return [join([none, *(term.jacobian(x) for term in group)]) for group in self.groups]

    def lagrangian(self, x: Array, multipliers: Array) -> Array:
        parts = zip(self.cones.folded(multipliers), self.outputs(x), strict=True)
        return jnp.asarray(sum(jnp.sum(weights * outputs) for weights, outputs in parts))

    def gradient(self, x: Array, multipliers: Array) -> Array:
        """The gradient of the Lagrangian, without forming the Jacobian."""
        return self.modes.gradient(self.lagrangian)(x, multipliers)

    def hessian(self, x: Array, multipliers: Array) -> Array:
        """The dense Hessian of the Lagrangian."""
        return self.modes.jacobian(self.gradient)(x, multipliers)

    def hessian_product(self, x: Array, multipliers: Array, direction: Array) -> Array:
        """The Hessian of the Lagrangian times `direction`, without forming it."""
        return self.modes.hessian_product(lambda x: self.lagrangian(x, multipliers), x, direction)

    def jacobian_product(self, x: Array, direction: Array) -> Array:
        """The Jacobian of the rows times `direction`, without forming it."""
        return self.modes.jacobian_product(self.rows, x, direction)

    @staging.traced_once
    def derivatives(self, x: Array, multipliers: Array) -> tuple[Array, list[Array], Array]:
        """From one pass: the rows, the Jacobians of `outputs`, and the Lagrangian's Hessian."""
        if not all(self.modes):
            hessian = self.hessian(x, self._for_curvature(x, multipliers))
            return self.rows(x), self._jacobians(x), finite(hessian)
        products = partial(self.products, x, multipliers)
        if self.n > UNROLLED_ORDER and self.uses("dot_general"):
            rows, slopes, hessian = at_identity(products, self.n, x.dtype)
        else:
            rows, slopes, hessian = products(identity(self.n, x.dtype))
        return rows, [part.T for part in slopes], hessian

    @staging.inlined
    def products(self, x: Array, multipliers: Array, directions: Array) -> tuple[Array, Any, Array]:
        """The rows, and the derivatives of `along` for each direction.

        Entries that are not finite become zero, if `rounding` can tell the rows without a slope.
        """
        folded = self.cones.folded(self._for_curvature(x, multipliers))
        outputs, slopes, curvature = along_each(self.groups, x, folded, directions)
        slopes = list(map(finite, slopes)) if self.modes.forward else slopes
        return self.rows_from(outputs), slopes, finite(curvature)

    def curvature_along(self, x: Array, multipliers: Array) -> Callable[[Array], Array]:
        """As a pytree, the function from n directions to the Hessian's products with them."""
        folded = self.cones.folded(self._for_curvature(x, multipliers))
        return jax.tree_util.Partial(curvature_along_each, self.groups, x, folded)

    def gradients(self, x: Array, outputs: np.ndarray) -> Array:
        """The gradients of a few outputs, which are numbered through all the terms."""
        found, first = [jnp.zeros((0, self.n), self.dtype)], 0
        for term in self.terms:
            own = outputs[(outputs >= first) & (outputs < first + term.size)] - first
            if own.size:
                function = lambda x, term=term, own=own: term.guarded()(x)[own]
                rows = jax.jacrev(function)(x)
                found.append(mended(function, x, rows) if self.modes.forward else rows)
            first += term.size
        return join(found)

    def _for_curvature(self, x: Array, multipliers: Array) -> Array:
        if self.cones.is_modulus is None:
            return multipliers
        return self.cones.for_curvature(multipliers, self.rows(x)[: self.n_components])


@staging.traced_once
def _rounding(groups: Any, x: Array) -> list[Array]:
    return [join([term.rounding(x) for term in group], x.dtype) for group in groups]


def _largest(first: Array, others: Iterable[Array | None]) -> Array:
    return reduce(jnp.maximum, (other for other in others if other is not None), first)


def small(dtype: Any) -> float:
    return _SMALL[jnp.finfo(dtype).bits]


def typical_sizes(x0: Array) -> Array:
    return jnp.clip(jnp.abs(x0), small(x0.dtype), 1)
