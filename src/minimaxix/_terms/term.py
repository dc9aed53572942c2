"""What the rest of the solver knows of a function. docs/architecture.md shows how to add a kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._host import Floats
from .._host.call import Tally
from .._linalg.stacks import join
from .._tracing.program import Layout, Program, flatten
from .._tracing.rewriting import guarded, perturbed
from .derivatives import OPAQUE, Modes
from .softening import Blur, Softness

# From a program and its constants to a variant of them.
Rewrite = Callable[[Program, list[Any]], tuple[Program, list[Any]]]


class Term(ABC):
    """A function from the flat x to some *outputs*: a frozen dataclass, and a pytree of its data.

    It needs `layout`, `leaves` and `order`. Each further group of members is optional. One that
    has to search for what it hides is a `Searched`.
    """

    @property
    @abstractmethod
    def layout(self) -> Layout:
        """Of the outputs, as the user sees them."""

    @abstractmethod
    def leaves(self, x: Array) -> list[Array]:
        """The outputs, as arrays of any shapes."""

    @property
    @abstractmethod
    def order(self) -> int:
        """How many derivatives it has, up to 2."""

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def is_nonnegative(self) -> bool:
        """Whether its largest output is known never to be negative."""
        return False

    def __call__(self, x: Array) -> Array:
        return flatten(self.leaves(x), x.dtype)

    def jacobian(self, x: Array) -> Array:
        modes, function = Modes.of(self.programs), self.guarded()
        if not self.size:
            return jnp.zeros((0, x.size), x.dtype)
        # A callback need not take a batch.
        if self.order < 2 or any(program.uses(*OPAQUE) for program in self.programs):
            return modes.jacobian_by_vectors(function, x)
        # A reverse pass costs about two forward ones.
        return modes.jacobian(function, prefers_reverse=2 * self.size < x.size)(x)

    # A term that is made of traced programs.

    @property
    def programs(self) -> tuple[Program, ...]:
        return ()

    def rewritten(self, rewrite: Rewrite) -> Self:
        return self

    def with_traced(self, change: Callable[[Any], "Term"]) -> "Term":
        """With a change to the traced function whose outputs, or some of them, are its own."""
        return self

    def hoisted(self) -> "Term":
        """The same function for a solve, with all that does not depend on x computed now."""
        return self.fused(self)

    def fused(self, outer: "Term") -> "Term":
        """`outer`, which wraps this term, as one hoisted program if it can be."""
        return outer

    def selected(self, x: Array, indices: Array) -> Array:
        """`self(x)[indices]`."""
        return self(x)[indices]

    def guarded(self) -> Self:
        """With derivatives of zero where an operation has none."""
        return self.rewritten(lambda program, constants: (guarded(program), constants))

    def rounding(self, x: Array) -> Array:
        """For each output, the rounding error of the sums within it; NaN if it has no slope."""
        if not (self.size and Modes.of(self.programs).forward):
            return jnp.zeros(self.size, x.dtype)

        def outputs(error: Array, x: Array) -> Array:
            def perturb(program: Program, constants: list[Any]) -> tuple[Program, list[Any]]:
                variant = perturbed(program, x.dtype)
                return (program, constants) if variant is None else (variant, [error, *constants])

            return self.rewritten(perturb).softened(None)(x)

        # A tangent of zero in x turns an infinite derivative into NaN.
        zero, eps = jnp.zeros((), x.dtype), float(jnp.finfo(x.dtype).eps)
        values, errors = jax.jvp(outputs, (zero, x), (zero + eps, jnp.zeros_like(x)))
        return jnp.where(values == -jnp.inf, 0, errors)

    # A term that Python evaluates, in float64. Its arrays are then NumPy's.

    @property
    def is_on_host(self) -> bool:
        return False

    def host_values(self, x: Floats, tally: Tally) -> Floats:
        raise NotImplementedError

    def host_jacobian(self, x: Floats, tally: Tally) -> Floats:
        raise NotImplementedError

    def host_queries(self, x: Floats, for_jacobian: bool) -> list[tuple[int, Any]]:
        """What either of those two will ask of the tally, which can fetch it all at once."""
        raise NotImplementedError

    # A term with kinks that can be rounded off.

    @property
    def is_softenable(self) -> bool:
        return False

    def kink_sizes(self, softness: Softness) -> Any:
        """For each kink, the size of its argument near the points of `softness`."""
        return ()

    def softened(self, blur: Blur | None) -> Self:
        """Smooth, as `blur` says; exact again for `None`."""
        return self

    def at_softness(self, softness: Softness | None) -> Self:
        """Like `softened`, but it works out its own widths, also within a band."""
        return self

    @property
    def is_lifted(self) -> bool:
        """Whether it has lifted kinks. Their slopes, the *duals*, are unknowns of their own."""
        return False

    def first_duals(self, x: Array, blur: Blur) -> Any:
        return None

    def duals_after(self, x: Array, move: Array) -> Any:
        """Of a softened term, after Newton's step `move` from x."""
        return None

    @property
    def may_fall(self) -> bool:
        """Whether an output may fall with a softened kink, which then holds no minimum."""
        return False

    @property
    def n_shifts(self) -> int:
        """How many more variables keep the Hessian of the softened term sparse."""
        return 0

    def shifted(self, first: int) -> Self:
        """For an x that has those from this index on. They are zero, and change no value."""
        return self

    # A term that shows the solver only some of its outputs, and knows the others.

    def largest_hidden(self, x: Array) -> Array | None:
        """A value that F, or the violation, is not below."""
        return None

    def allows(self, x: Array) -> Array | bool:
        """Whether a line search may go to x."""
        return True

    def hidden_infeasibility(self, x: Array, lengths: Array) -> Array | None:
        """The largest hidden violation, as a share of its change over a move by `lengths`."""
        return None

    @property
    def shown(self) -> Array | None:
        """Which outputs of the whole function these are, if not all."""
        return None

    # The user's view.

    @property
    def written(self) -> "Term":
        """The function that the user wrote. The outputs are whole copies of its outputs."""
        return self

    def at(self, t: Any) -> Self:
        """A function of (x, t), at this t."""
        raise NotImplementedError

    def unflatten(self, flat: Array) -> Any:
        return self.layout.unflatten(flat)

    def flatten(self, leaves: Sequence[Any], dtype: Any) -> Array:
        return flatten(leaves, dtype)

    def result(self, x: Array, outputs: Array) -> Any:
        """What the user's function returns at x, where the term has these `outputs`."""
        return self.unflatten(outputs)

    def reduced(self) -> "Term":
        """The term to differentiate at a solution."""
        return self


@dataclass(frozen=True)
class Wrapper(Term):
    """A term that is a function of another."""

    inner: Term

    @property
    def order(self) -> int:
        return self.inner.order

    @property
    def programs(self) -> tuple[Program, ...]:
        return self.inner.programs

    @property
    def is_on_host(self) -> bool:
        return self.inner.is_on_host

    def host_queries(self, x: Floats, for_jacobian: bool) -> list[tuple[int, Any]]:
        return self.inner.host_queries(x, for_jacobian)

    @property
    def is_softenable(self) -> bool:
        return self.inner.is_softenable

    @property
    def is_lifted(self) -> bool:
        return self.inner.is_lifted

    def rewritten(self, rewrite: Rewrite) -> Self:
        return replace(self, inner=self.inner.rewritten(rewrite))

    def with_traced(self, change: Callable[[Any], Term]) -> Term:
        return replace(self, inner=self.inner.with_traced(change))

    def fused(self, outer: Term) -> Term:
        return self.inner.fused(outer)

    def at(self, t: Any) -> Self:
        return replace(self, inner=self.inner.at(t))

    def at_softness(self, softness: Softness | None) -> Self:
        return replace(self, inner=self.inner.at_softness(softness))


class Round(NamedTuple):
    """What the driver tells a `Searched` term, once it has solved the problem on the samples."""

    x: Array
    outputs: Array  # the term's own, without its `bias`
    multipliers: Array  # one for each; negative where its mirror image presses
    is_absolute: Array  # for each, whether it has a mirror image
    level: Array | None  # F on the samples; `None` for a constraint
    scale: Array  # a change in F that matters
    tol: Array
    is_final: Array | bool = False  # whether x is the result, whatever a search finds there


class Advice(NamedTuple):
    """What the next round is like."""

    is_newton: Array  # near a solution, where the samples may foresee how they will move
    is_modelled: Array  # there, or anywhere if a term `needs_models`, unless those have failed
    is_progressing: Array  # if not, no sample that matters should be given up
    is_last: Array  # the samples are those of the result
    is_converged: Array


class Searched(Term):
    """A term whose outputs are samples of infinitely many. The driver solves it in rounds.

    Attributes:
        state: The samples, and what the last search found.
    """

    state: Any

    @property
    def needs_models(self) -> bool:
        """Whether its samples should foresee how they will move also far from a solution."""
        return False

    @abstractmethod
    def earlier(self, record: Any) -> Any:
        """What `begun` needs of an earlier solve's `record`; for `None`, blank arrays like that."""

    @abstractmethod
    def begun(self, earlier: Any, x: Array) -> Any:
        """Its first state at the start x. `earlier` is `None` if no solve can be warm."""

    def guard(self, x: Array, is_on: Array) -> Term | None:
        """Inequalities that keep a solve from x out of trouble. They are idle unless `is_on`."""
        return None

    @abstractmethod
    def bias(self, x: Array) -> Array:
        """What the outputs add to the true values at the samples."""

    @abstractmethod
    def searched(self, solved: Round, is_thorough: Array) -> tuple[Self, Array, Array]:
        """The term after a search, the highest value found, and the excess.

        That is the share of their scale by which the samples miss it; infinite for a fault.
        """

    @abstractmethod
    def exchanged(self, solved: Round, advice: Advice) -> tuple[Self, Array]:
        """The term with new samples, and multipliers for them."""

    @abstractmethod
    def concluded(self, solved: Round) -> tuple[Self, Array, Array]:
        """The term for the result, which outputs are active, and whether it has a fault."""

    @abstractmethod
    def record(self, name: str, x: Array, outputs: Array, multipliers: Array, active: Array) -> Any:
        """What a solution keeps of it."""


def outputs_of(terms: Sequence[Term], x: Array) -> Array:
    return join((term.guarded()(x) for term in terms), x.dtype)


def shifted_in_turn(terms: Sequence[Term], first: int) -> tuple[Term, ...]:
    starts = accumulate((term.n_shifts for term in terms), initial=first)
    return tuple(term.shifted(start) for term, start in zip(terms, starts, strict=False))
