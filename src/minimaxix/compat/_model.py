"""A MATLAB call's functions and constraints, restated over the flat vector `x(:)`."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._api.arrays import is_traced
from .._api.functions import trace_function
from .._tracing.interpreter import Tiered
from .._tracing.program import Layout
from .._tracing.rules import is_staging
from .._tracing.walker import interpret
from ._arrays import Floats, as_bound, as_floats, as_linear, is_absent, joined
from ._options import Options, read_options
from ._ordinary import Counted, Source

# Two evaluations of one function agree to this share, even if parts of it are in float32.
_AGREEMENT = 1e-4


@dataclass(frozen=True)
class Model:
    """The checked arguments that both solvers share."""

    options: Options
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
    sources: tuple[Source, Source | None] | None = None  # if the functions run as black boxes

    @property
    def n_objectives(self) -> int:
        return math.prod(self.fval_shape)

    def objectives(self, x: Array) -> Array:
        return _objectives(self.fun(self.shaped(x)), jnp)[0].ravel("F").astype(float)

    def objectives_at(self, x: Floats) -> Floats:
        """The same for numbers, with nothing compiled."""
        if self.sources is not None:
            return np.array(self.sources[0].values(np.array(x)))
        return np.array(self._tiered(x, compile=False))

    @cached_property
    def _tiered(self) -> Tiered:
        return Tiered(lambda x: self.objectives(x))

    def inequalities(self, x: Array) -> tuple[Array, Array]:
        binding = np.isfinite(self.b)
        return jnp.dot(self.A[binding], x) - self.b[binding], self._nonlinear(x)[0].ravel("F")

    def equalities(self, x: Array) -> tuple[Array, Array]:
        return jnp.dot(self.Aeq, x) - self.beq, self._nonlinear(x)[1].ravel("F")

    def shaped(self, x: Any) -> Any:
        return x.reshape(self.x0.shape, order="F")

    def _nonlinear(self, x: Array) -> tuple[Array, Array]:
        return _constraints(self.nonlcon(self.shaped(x)) if self.nonlcon else ([], []), jnp)


def _without_gradients(function: Any, count: int) -> Any:
    """A function that returns `count` results and then their gradients, which JAX has anyway."""

    def results(x: Array) -> Any:
        outputs = function(x)
        if not isinstance(outputs, tuple | list) or len(outputs) != 2 * count:
            return outputs
        # A list or a tuple of two numbers is two objectives, unless x is a single number too.
        if count == 1 and joined(outputs[1]).size != joined(outputs[0]).size * x.size:
            return outputs
        return outputs[0] if count == 1 else outputs[:count]

    return function and results


def read_model(fun: Any, x0: Any, linear: Any, nonlcon: Any, given: Any, count_name: str) -> Model:
    """The functions are traced if they all can be."""
    if (x0 := as_floats("x0", x0)).size == 0:
        raise ValueError("x0 is empty. Give a number, a vector or a matrix.")
    options = read_options(given, count_name, x0.size)
    A, b, Aeq, beq, lb, ub = linear
    matrices = *as_linear(("A", "b"), A, b, x0.size), *as_linear(("Aeq", "beq"), Aeq, beq, x0.size)
    bounds = as_bound("lb", lb, x0.size, -np.inf), as_bound("ub", ub, x0.size, np.inf)
    nonlcon = None if is_absent(nonlcon) else Counted("nonlcon", nonlcon)
    fun = Counted("fun", fun)
    plain = _without_gradients(fun, 1) if options.fun_has_gradients else fun
    pair = _without_gradients(nonlcon, 2) if options.nonlcon_has_gradients else nonlcon
    shapes = _trace("fun", _objectives, plain, x0)
    pair_traces = nonlcon is None or _trace("nonlcon", _constraints, pair, x0) is not None
    if shapes is not None and pair_traces:
        return Model(options, plain, pair, x0, shapes[0], *matrices, *bounds)

    def source(function: Any, parts: Any, has_gradients: bool, traces: bool) -> Source:
        gradients = "supplied" if has_gradients else "jax" if traces else None
        limit = options.max_evaluations if function is fun else math.inf
        found = Source(function, parts, x0.shape, gradients, limit, options.workers)
        start = x0.ravel("F")
        found.values(np.clip(start, *bounds) if np.all(bounds[0] <= bounds[1]) else start)
        return found

    first = source(fun, _objectives, options.fun_has_gradients, shapes is not None)
    second = nonlcon and source(nonlcon, _constraints, options.nonlcon_has_gradients, pair_traces)
    return Model(options, fun, nonlcon, x0, first.shapes[0], *matrices, *bounds, (first, second))


def _trace(name: str, parts: Callable[..., Any], function: Any, x0: Floats) -> Any:
    """The output's shapes, or `None` if JAX cannot trace the function.

    A fault of the function itself is raised when it is called with numbers.
    """
    call = lambda x: parts(function(x), jnp)
    try:
        program, constants, _, pairs = trace_function(name, call, Layout.of(x0), x0.dtype, ())
    except Exception:
        return None
    if pairs is not None:  # complex values, which the call with numbers refuses
        return None
    # A function that catches JAX's error and returns a penalty has not been traced either.
    inputs = [False] * (len(program.jaxpr.invars) - 1) + [True]
    follow = lambda eqn, varies: [any(varies)] * len(eqn.outvars)
    if program.output.size and not any(interpret(program.jaxpr, inputs, follow, lambda _: False)):
        return None
    # Nor has one that does so for a part of its values, which only a call with numbers shows.
    if is_staging() or is_traced(constants):  # the solve refuses these in its own words
        return program.output.shapes
    traced = np.asarray(Tiered(program.__call__)(constants, x0.ravel(), compile=False))

    def agrees(xp: Any) -> bool:
        direct = np.concatenate([np.ravel(part) for part in parts(function(xp.array(x0)), xp)])
        slack = _AGREEMENT * np.abs(direct[np.isfinite(direct)]).max(initial=1)
        return traced.shape == direct.shape and np.allclose(traced, direct, 0, slack, True)

    # NumPy comes first, since on a JAX array each operation compiles a kernel.
    with suppress(Exception), np.errstate(all="ignore"):
        if agrees(np):
            return program.output.shapes
    return program.output.shapes if agrees(jnp) else None


def _objectives(values: Any, xp: Any) -> tuple[Array]:
    if values is None:
        raise TypeError("fun returned None. Is its return statement missing?")
    # MATLAB's [F, G] would otherwise count the gradients as objectives.
    if isinstance(values, tuple) and any(joined(part, xp).size > 1 for part in values):
        raise TypeError(
            "fun returned a tuple of arrays. For (F, G), set SpecifyObjectiveGradient. Otherwise"
            " return the objectives alone, as an array or a list; JAX supplies the gradients, or"
            " else differences do."
        )
    return (joined(values, xp),)


def _constraints(pair: Any, xp: Any) -> tuple[Array, Array]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(
            "nonlcon must return the pair (c, ceq), with [] for an absent one, and no gradients"
            " unless SpecifyConstraintGradient is set."
        )
    return joined(pair[0], xp), joined(pair[1], xp)
