"""A MATLAB call whose functions are ordinary Python, restated as black boxes."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._host.call import Stop
from .._terms.black_box import BlackBox, Memo, digest
from .._tracing.program import Layout
from ._arrays import Floats

_WITH_GRADIENTS = {"fun": ("Objective", "(F, G)"), "nonlcon": ("Constraint", "(c, ceq, GC, GCeq)")}


class OptimValues(SimpleNamespace):
    """MATLAB's `optimValues`, whose fields can also be read like a dict's."""

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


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
    """

    def __init__(
        self,
        function: Counted,
        parts: Callable[[Any, Any], tuple[Any, ...]],
        shape: tuple[int, ...],
        gradients: str | None,
        limit: float,
    ):
        name = self._name = function.name
        self._parts, self._shape, self._limit = parts, shape, limit
        self.function, self.has_jacobian = function, gradients is not None
        self.shapes: tuple[tuple[int, ...], ...] = ()  # of the parts, once there has been a call
        self._gradients = gradients
        flat = lambda x: jnp.concatenate([p.ravel("F") for p in self._traced(x)]).astype(float)
        jac = {"supplied": True, "jax": jax.jit(jax.jacrev(flat)), None: None}[gradients]
        variables = Layout.of(np.zeros(math.prod(shape)))
        self._memo = Memo(name, BlackBox(self._call, jac), variables, lambda x: x)

    def values(self, x: Floats) -> Floats:
        return self._memo.values(digest([x]), x, (), Counter())

    def box(self, rows: Any, offset: Any = 0, divisor: Floats | None = None) -> BlackBox:
        """The values that `rows` selects, less `offset`, over `divisor`."""
        scale = np.ones(1) if divisor is None else divisor
        jac = lambda x: self._memo.jacobian(digest([x]), x, (), Counter())[rows] / scale[:, None]
        fun = lambda x: (self.values(x)[rows] - offset) / scale
        return BlackBox(fun, jac if self.has_jacobian else None)

    def _traced(self, x: Any) -> tuple[Any, ...]:
        return self._parts(self.function(x.reshape(self._shape, order="F")), jnp)

    def _call(self, x: Floats) -> Any:
        if self.shapes and self.function.calls >= self._limit:
            raise Stop
        x = x.reshape(self._shape, order="F")[()]
        result = self.function(jnp.asarray(x) if self._gradients == "jax" else x)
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


class Observer:
    """Calls MATLAB's output functions, and stops the solve if one asks."""

    def __init__(self, model: Any, attainment: Callable[[Floats], float]):
        self._model, self._attainment, self.has_stopped = model, attainment, False

    def __call__(self, step: int, x: Floats, violation: float, error: float) -> None:
        for state in ("init", "iter") if step == 0 else ("iter",):
            if self.notify(state, step, x, violation, error):
                self.has_stopped = True
                raise Stop

    def notify(self, state: str, step: int, x: Floats, violation: float, error: float) -> bool:
        model, fun = self._model, self._model.sources[0]
        if not (functions := model.options.output_functions):
            return False
        fval = fun.values(x)
        values = OptimValues(
            iteration=step,
            funccount=fun.function.calls,
            fval=fval.reshape(model.fval_shape, order="F").copy()[()],
            maxfval=float(fval.max()),
            attainfactor=self._attainment(fval),
            constrviolation=violation,
            firstorderopt=error,
        )
        stops = [bool(f(model.shaped(x.copy())[()], values, state)) for f in functions]
        return any(stops)


def as_black_boxes(model: Any, goal: Floats, weight: Floats, observer: Observer) -> dict[str, Any]:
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
    controls, binding = replace(options.controls, observe=observer), np.isfinite(model.b)
    return {
        "fun": replace(fun.box(soft, goal[soft], weight[soft]), controls=controls),
        "ineq": [linear(model.A[binding], model.b[binding]), c, hard(~soft & ~two_sided)],
        "eq": [linear(model.Aeq, model.beq), ceq, hard(~soft & two_sided)],
    }
