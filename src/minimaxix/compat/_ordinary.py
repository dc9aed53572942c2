"""A MATLAB call whose functions are ordinary Python, restated as black boxes."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pickle import PicklingError
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._api.arrays import warn
from .._host.call import Halt, Stop
from .._host.workers import as_workers
from .._terms.black_box import BlackBox, Memo, Query
from .._tracing.program import Layout
from ._arrays import Floats

_WITH_GRADIENTS = {"fun": ("Objective", "(F, G)"), "nonlcon": ("Constraint", "(c, ceq, GC, GCeq)")}


class Counted:
    """A function that counts its calls, the attempts to trace it included."""

    def __init__(self, name: str, function: Any):
        if not callable(function):
            raise TypeError(
                f"{name} must be a function of x, not {type(function).__name__}. Check the order of"
                " the arguments, or use keywords."
            )
        self.name, self.__wrapped__, self.calls = name, function, 0

    def __call__(self, x: Any) -> Any:
        self.calls += 1
        return self.__wrapped__(x)


class Source:
    """`fun` or `nonlcon`. One call at each point serves every row that is made from it.

    Args:
        function: As the user gave it.
        parts: Turns its result, without gradients, into one array, or two for `nonlcon`.
        shape: Of `x0`.
        gradients: `"supplied"` after the values, `"jax"`, or `None` for differences.
        limit: The most calls that may be made.
        workers: As for `black_box`.
    """

    def __init__(
        self,
        function: Counted,
        parts: Callable[[Any, Any], tuple[Any, ...]],
        shape: tuple[int, ...],
        gradients: str | None,
        limit: float,
        workers: Any,
    ):
        name = self._name = function.name
        self._parts, self._shape, self._limit = parts, shape, limit
        self._function, self.has_jacobian = function, gradients is not None
        self.shapes: tuple[tuple[int, ...], ...] = ()  # of the parts, once there has been a call
        self._gradients = gradients
        flat = lambda x: jnp.concatenate([p.ravel("F") for p in self._traced(x)]).astype(float)
        by_jax = jax.jit(lambda x: jax.jacrev(lambda x: flat(self._shaped(x)))(x.ravel("F")))
        jac = {"supplied": True, "jax": by_jax, None: None}[gradients]
        workers = None if gradients == "jax" else _usable(workers, function)
        variables = Layout.of(np.zeros(math.prod(shape)))
        box = BlackBox(function if workers is None else function.__wrapped__, jac, workers)
        self._memo = Memo(name, box, variables, self._shaped, read=self._read)

    @property
    def calls(self) -> int:
        return self._function.calls

    def values(self, x: Floats) -> Floats:
        return self._answer(Query.at(x))

    def box(self, rows: Any, offset: Any = 0, divisor: Floats | None = None) -> BlackBox:
        """The values that `rows` selects, less `offset`, over `divisor`."""
        scale = np.ones(1) if divisor is None else divisor
        jac = lambda x: self._answer(Query.at(x, for_jacobian=True))[rows] / scale[:, None]
        fun = lambda x: (self.values(x)[rows] - offset) / scale
        fetch = self._fetch if self._memo.fetches else None
        return BlackBox(fun, jac if self.has_jacobian else None, fetch=fetch)

    def _answer(self, query: Query) -> Floats:
        is_call = not (self._memo.knows(query) or (query.for_jacobian and self._gradients == "jax"))
        if is_call and self.shapes and self.calls >= self._limit:
            raise Stop
        return self._memo.answer(query, Counter())

    def _fetch(self, points: list[Floats], halt: Halt) -> None:
        queries = [query for query in map(Query.at, points) if not self._memo.knows(query)]
        self._memo.fetch(queries[: int(np.clip(self._limit - self.calls, 0, len(queries)))], halt)

    def _shaped(self, x: Floats) -> Any:
        x = x.reshape(self._shape, order="F")[()]
        return jnp.asarray(x) if self._gradients == "jax" else x

    def _traced(self, x: Any) -> tuple[Any, ...]:
        return self._parts(self._function(x), jnp)

    def _read(self, result: Any) -> Any:
        self._function.calls += self._memo.workers is not None  # they cannot count for us
        if self.shapes and isinstance(result, float) and not result < np.inf:
            return result
        count, gradients = 1 if self._name == "fun" else 2, list[Any]()
        if self._gradients == "supplied":
            if not isinstance(result, tuple | list) or len(result) != 2 * count:
                option, form = _WITH_GRADIENTS[self._name]
                raise TypeError(
                    f"With Specify{option}Gradient, {self._name} must return {form}. For"
                    " differences, remove that option."
                )
            result, gradients = result[0] if count == 1 else result[:count], [*result[count:]]
        parts = self._parts(result, np)
        self.shapes = self.shapes or tuple(part.shape for part in parts)
        flat = [part.ravel("F") for part in parts]
        values = flat[0] if count == 1 else {"c": flat[0], "ceq": flat[1]}
        if not gradients:
            return values
        if any(np.isnan(part).any() for part in parts):
            return values, np.nan
        pairs = zip(gradients, parts, strict=True)
        return values, np.vstack([self._as_rows(gradient, part.size) for gradient, part in pairs])

    def _as_rows(self, gradient: Any, m: int) -> Floats:
        """MATLAB has a column for each value."""
        n = math.prod(self._shape)
        if not m:
            return np.zeros((0, n))
        array = np.asarray(gradient.toarray() if hasattr(gradient, "toarray") else gradient)
        if array.shape != (n, m) and not (1 in (n, m) and array.size == n * m):
            raise ValueError(
                f"{self._name} returned gradients of shape {array.shape}, but they must have the"
                f" shape {(n, m)}: as in MATLAB, one column for each value."
            )
        return array.reshape(n, m, order="F").T


def _usable(workers: Any, function: Counted) -> Any:
    """As in MATLAB, a call that cannot run in parallel runs in series."""
    try:
        workers = as_workers(workers)
        if isinstance(workers, int):
            import cloudpickle  # which comes with loky

            cloudpickle.dumps(function.__wrapped__)
    except (ImportError, TypeError, ValueError, PicklingError) as error:
        warn(f"options: UseParallel has no effect on {function.name}. {error}")
        return None
    return workers


def as_black_boxes(model: Any, goal: Floats, weight: Floats) -> dict[str, Any]:
    """`fun`, `ineq` and `eq` for `solve`, laid out as for traced functions."""
    (fun, nonlcon), options = model.sources, model.options
    soft, two_sided = weight != 0, np.arange(goal.size) < options.count
    linear = lambda A, b: BlackBox(lambda x: A @ x - b, lambda x: A)
    nothing = linear(np.zeros((0, model.x0.size)), np.zeros(0))
    hard = lambda rows: fun.box(rows, goal[rows]) if rows.any() else nothing
    c = ceq = nothing
    if nonlcon is not None:
        count = math.prod(nonlcon.shapes[0])
        c, ceq = nonlcon.box(slice(count)), nonlcon.box(slice(count, None))
    controls, binding = options.controls, np.isfinite(model.b)
    return {
        "fun": replace(fun.box(soft, goal[soft], weight[soft]), controls=controls),
        "ineq": [linear(model.A[binding], model.b[binding]), c, hard(~soft & ~two_sided)],
        "eq": [linear(model.Aeq, model.beq), ceq, hard(~soft & two_sided)],
    }
