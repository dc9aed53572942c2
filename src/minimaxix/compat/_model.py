"""A MATLAB call's functions and constraints, restated over the flat vector `x(:)`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._api.functions import trace_function
from .._tracing.program import Layout
from ._arrays import Floats, as_bound, as_floats, as_linear, is_absent, joined


@dataclass(frozen=True)
class Model:
    """The checked arguments that both solvers share."""

    fun: Callable[[Any], Any]
    nonlcon: Callable[[Any], Any] | None
    x0: Floats
    fval_shape: tuple[int, ...]
    A: Floats
    b: Floats
    Aeq: Floats
    beq: Floats
    lb: Floats
    ub: Floats

    def objectives(self, x: Array) -> Array:
        return _objectives(self.fun, self.shaped(x)).ravel("F").astype(float)

    def inequalities(self, x: Array) -> tuple[Array, Array]:
        binding = np.isfinite(self.b)
        return jnp.dot(self.A[binding], x) - self.b[binding], self._nonlinear(x)[0].ravel("F")

    def equalities(self, x: Array) -> tuple[Array, Array]:
        return jnp.dot(self.Aeq, x) - self.beq, self._nonlinear(x)[1].ravel("F")

    def shaped(self, x: Any) -> Any:
        return x.reshape(self.x0.shape, order="F")

    def _nonlinear(self, x: Array) -> tuple[Array, Array]:
        if self.nonlcon is None:
            return jnp.zeros(0), jnp.zeros(0)
        return _constraints(self.nonlcon, self.shaped(x))


def read_start(x0: Any) -> Floats:
    if (x0 := as_floats("x0", x0)).size == 0:
        raise ValueError("x0 is empty. Give a number, a vector or a matrix.")
    return x0


def without_gradients(function: Any, count: int) -> Any:
    """A function that returns `count` results and then their gradients, which JAX has anyway."""

    def results(x: Array) -> Any:
        outputs = function(x)
        if not isinstance(outputs, tuple | list) or len(outputs) != 2 * count:
            return outputs
        # A list or a tuple of two numbers is two objectives, unless x is a single number too.
        if count == 1 and joined(outputs[1]).size != joined(outputs[0]).size * x.size:
            return outputs
        return outputs[0] if count == 1 else outputs[:count]

    return results if callable(function) else function


def read_model(
    fun: Any, x0: Floats, A: Any, b: Any, Aeq: Any, beq: Any, lb: Any, ub: Any, nonlcon: Any
) -> Model:
    linear = *as_linear(("A", "b"), A, b, x0.size), *as_linear(("Aeq", "beq"), Aeq, beq, x0.size)
    bounds = as_bound("lb", lb, x0.size, -np.inf), as_bound("ub", ub, x0.size, np.inf)
    (fval_shape,) = _trace("fun", _objectives, fun, x0)
    nonlcon = None if is_absent(nonlcon) else nonlcon
    if nonlcon is not None:
        _trace("nonlcon", _constraints, nonlcon, x0)
    return Model(fun, nonlcon, x0, fval_shape, *linear, *bounds)


def _trace(name: str, call: Callable[..., Any], function: Any, x0: Floats) -> tuple[Any, ...]:
    """The output's shapes. Tracing here makes an error name the argument as the user knows it."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of x, not {type(function).__name__}. Check the order of"
            " the arguments, or use keywords."
        )
    traced = trace_function(name, lambda x: call(function, x), Layout.of(x0), x0.dtype, ())
    return traced.program.output.shapes


def _objectives(fun: Callable[[Any], Any], x: Array) -> Array:
    values = fun(x)
    if values is None:
        raise TypeError("fun returned None. Is its return statement missing?")
    # MATLAB's [F, G] would otherwise count the gradients as objectives.
    if isinstance(values, tuple) and any(joined(part).size > 1 for part in values):
        raise TypeError(
            "fun returned a tuple of arrays. Return the objectives alone, as an array or a list;"
            " JAX supplies the gradients."
        )
    return joined(values)


def _constraints(nonlcon: Callable[[Any], Any], x: Array) -> tuple[Array, Array]:
    pair = nonlcon(x)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(
            "nonlcon must return the pair (c, ceq), with [] for an absent one, and no gradients."
        )
    return joined(pair[0]), joined(pair[1])
