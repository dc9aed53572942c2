"""`mx.over`: check it, and trace the functions among which it stands."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._methods.protocol import Method
from .._methods.sqp import QuasiNewton
from .._model.band import Band
from .._model.black_box import BlackBox
from .._model.semi_infinite import Part, Samples, origins, sampled_outputs, single_layout
from .._tracing.program import Layout, Program, trace
from .arrays import Target, as_mirror, is_traced
from .complex import Complex, check_absolute
from .functions import Traced, trace_function

# The last search of a box of three dimensions takes 1e5 points, and each further one 50 times more.
_MOST_DIMENSIONS = 3
# The default limit on steps is this many times the method's, as there are several finite solves.
STEPS_WITH_BANDS = 4
_SAMPLE = "Return the values on a grid of t instead, or write every function with jax.numpy."


@dataclass(frozen=True, eq=False)
class Over:
    """A function with a band. `over` makes it."""

    fun: Callable[..., Any]
    lower: Any
    upper: Any
    points: tuple[int, ...] | None


def over(fun: Callable[..., Any], lower: Any, upper: Any, *, points: Any = None) -> Over:
    """All the values of `fun(x, t, *args)` for t in an interval or a box: a *band*.

    It stands as `fun` or `ineq`, alone or in a list. `sol.value` and `sol.violation` then hold
    over the whole band, and `sol.worst` tells where they are attained.

    Args:
        fun: Written for one t. It returns a scalar, an array or a pytree of arrays.
        lower: A scalar for an interval. For a box, a vector of up to three entries, like t.
        upper: Likewise. Both limits belong to the band, and may be traced.
        points: The size of the grid from which peaks are sought: a number for every axis, or one
            for each. By default it grows with the number of variables. Raise it if the function
            has features that are narrower than a thousandth of an interval.

    Returns:
        What to pass to `solve` or `multistart`.

    Examples:
        >>> import jax.numpy as jnp, minimaxix as mx
        >>> error = mx.over(lambda c, t: c[0] + c[1] * t - t**2, 0, 1)
        >>> sol = mx.solve(error, [0, 0], absolute=True)
        >>> round(float(sol.value), 4), [round(float(t), 3) for t in sol.worst[0].t]
        (0.125, [0.0, 0.5, 1.0])
    """
    if isinstance(fun, Over):
        raise TypeError("mx.over does not nest. For a box, give vectors as lower and upper.")
    if isinstance(fun, BlackBox):
        raise TypeError(f"mx.over needs a JAX function, not a black box. {_SAMPLE}")
    if not callable(fun):
        raise TypeError(
            f"mx.over takes one function of (x, t, *args), not {type(fun).__name__}. For several,"
            " return them all from one function, or give each an mx.over of its own in a list."
        )
    lower, upper = _as_limit("lower", lower), _as_limit("upper", upper)
    shapes = {lower.shape, upper.shape} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 or shape == (0,) for shape in shapes):
        raise ValueError(
            "The limits of mx.over must be two scalars, or two vectors of one length; they have the"
            f" shapes {lower.shape} and {upper.shape}."
        )
    shape = shapes.pop() if shapes else ()
    if (dimension := int(np.prod(shape))) > _MOST_DIMENSIONS:
        raise ValueError(
            f"mx.over takes boxes of up to {_MOST_DIMENSIONS} dimensions, not {dimension}: no grid"
            " could search more. Sample the others yourself, as outputs of the function."
        )
    lower, upper = ((jnp if is_traced(a) else np).broadcast_to(a, shape) for a in (lower, upper))
    _check_limits(fun, lower, upper)
    return Over(fun, lower, upper, _as_points(points, dimension))


def _as_limit(name: str, limit: Any) -> Any:
    try:
        array = jnp.asarray(limit) if is_traced(limit) else np.array(limit)
    except (TypeError, ValueError):
        array = np.array(None)
    if not (jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)):
        raise TypeError(
            f"{name} of mx.over must be a real number or a vector of them; got {limit!r}."
        )
    return array


def _check_limits(fun: Any, lower: Any, upper: Any) -> None:
    shown = ["traced" if is_traced(limit) else limit.tolist() for limit in (lower, upper)]
    band = f"The band mx.over({getattr(fun, '__name__', 'fun')}, {shown[0]}, {shown[1]})"
    if not all(is_traced(limit) or np.isfinite(limit).all() for limit in (lower, upper)):
        raise ValueError(
            f"{band} has a limit that is not finite. Map it to a finite one within the function,"
            " for example with t / (1 - t)."
        )
    if not is_traced((lower, upper)) and np.any(lower > upper):
        raise ValueError(f"{band} has its limits reversed. Give lower first, then upper.")


def _as_points(points: Any, dimension: int) -> tuple[int, ...] | None:
    if points is None:
        return None
    counts = list(points) if np.ndim(points) else [points] * dimension
    if len(counts) != dimension or not all(
        isinstance(c, int | np.integer) and c >= 2 for c in counts
    ):
        raise ValueError(
            "points is the size of the search grid: an integer from 2 up that is not traced, or one"
            f" for each axis; got {points!r}."
        )
    return tuple(map(int, counts))


def has_band(function: Any) -> bool:
    parts = function if isinstance(function, list | tuple) else [function]
    return any(isinstance(part, Over) for part in parts)


def check_takes_bands(method: Method) -> None:
    if isinstance(method, QuasiNewton):
        raise ValueError(
            "mx.over needs second derivatives, as mx.InteriorPoint() takes them, so it cannot stand"
            f" beside a black box or under mx.QuasiNewton. {_SAMPLE}"
        )


@dataclass(frozen=True)
class Banded:
    """`fun` or `ineq`, with a band among its parts."""

    parts: tuple[Part, ...]
    complex: tuple[Complex | None, ...]
    is_list: bool

    @property
    def bands(self) -> list[Band]:
        return [part.band for part in self.parts if part.band is not None]

    @property
    def single(self) -> Layout:
        """The outputs as the user thinks of them: those of each band at one t."""
        return single_layout(self.parts, self.is_list)


def mirror_for(absolute: Any, fun: Traced, banded: Banded | None, dtype: Any) -> Any:
    """`Problem.mirror`. A mask is shaped like the outputs at one t, and holds for every t."""
    layout = fun.program.output if banded is None else banded.single
    target = Target("the output of fun", layout, fun.resorted)
    mirror = None if absolute is False else as_mirror(absolute, target, dtype)
    programs = [fun.program] if banded is None else [part.program for part in banded.parts]
    each = zip(programs, [fun.complex] if banded is None else banded.complex, strict=True)
    flags = [raw.flags if raw else [False] * len(p.output.shapes) for p, raw in each]
    check_absolute([flag for own in flags for flag in own], layout, mirror)
    return mirror if mirror is None or banded is None else mirror[origins(banded.parts)]


def trace_with_bands(
    name: str, function: Any, variables: Layout, dtype: Any, args: tuple[Any, ...], whole: Any
) -> tuple[Traced, Banded | None]:
    """Like `trace_function`. With bands, the constants lack the samples that the program takes."""
    if not has_band(function):
        return trace_function(name, function, variables, dtype, args, whole), None
    if name == "eq":
        raise TypeError(
            "eq cannot take mx.over: finitely many variables cannot meet an equation at every t."
            " Bound it instead, with ineq=mx.over(lambda x, t: abs(h(x, t)) - limit, ...)."
        )
    is_list = isinstance(function, list | tuple)
    parts, complex_, constants, resorted = [], [], [], False
    for given in function if is_list else [function]:
        if isinstance(given, Over):
            traced, band = _trace_band(name, given, variables, dtype, args, whole)
        else:
            traced, band = trace_function(name, given, variables, dtype, args, whole), None
        parts.append(Part(traced.program, len(traced.constants), band))
        complex_.append(traced.complex)
        constants += traced.constants
        resorted |= traced.resorted
    banded = Banded(tuple(parts), tuple(complex_), is_list)
    kinds = tuple(
        (np.shape(c), jnp.result_type(c), getattr(c, "weak_type", False)) for c in constants
    )
    build = _recent if all(part.program.is_reusable for part in parts) else _sampled_program
    return Traced(build(banded, kinds, variables, dtype), constants, resorted), banded


def _trace_band(
    name: str, given: Over, variables: Layout, dtype: Any, args: tuple[Any, ...], whole: Any
) -> tuple[Traced, Band]:
    # t is traced as a variable whose key sorts first, which leaves it right after the constants.
    shape = given.lower.shape
    x = variables.structure.unflatten(np.broadcast_to(0.0, s) for s in variables.shapes)
    both = Layout.of({"t": np.zeros(shape), "x": x})
    call = lambda z, *args: given.fun(whole(z["x"]), z["t"], *args)
    try:
        traced = trace_function(name, call, both, dtype, args)
    except Exception as error:
        error.add_note(
            f"The function of mx.over is called as fun(x, t, *args), with one t of shape {shape}."
        )
        raise
    if traced.program.output.size == 0:
        raise ValueError(
            f"The function of mx.over in {name} returned nothing. Return at least one number."
        )
    at_one_t = lambda p: replace(p, variables=variables, fingerprint=("at one t", p.fingerprint))
    program = at_one_t(traced.program)
    limits = [(jnp if is_traced(a) else np).asarray(a, dtype) for a in (given.lower, given.upper)]
    complex_ = traced.complex and traced.complex._replace(program=at_one_t(traced.complex.program))
    traced = traced._replace(
        program=program, constants=[*traced.constants, *limits], complex=complex_
    )
    return traced, Band(variables.size, program.output.size, shape, given.points, program)


def _sampled_program(
    banded: Banded, kinds: tuple[Any, ...], variables: Layout, dtype: Any
) -> Program:
    constants = [jax.ShapeDtypeStruct(shape, kind, weak_type=weak) for shape, kind, weak in kinds]
    for part in banded.parts:
        shapes = [] if part.band is None else Samples.shapes(part.band)
        constants += [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]

    def evaluate(constants: list[Any], x: Any) -> Any:
        flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])
        outputs = sampled_outputs(banded.parts, constants, flat)
        return outputs if banded.is_list else outputs[0]

    with jax.numpy_dtype_promotion("standard"):
        program, taken = trace(evaluate, variables, dtype, constants)
    assert len(taken) == len(constants)  # the parts hold no data of their own
    # The compiled search depends on the bands, and what is not reusable in a part stays so.
    is_reusable = all(part.program.is_reusable for part in banded.parts)
    return replace(program, fingerprint=(banded, program.fingerprint), is_reusable=is_reusable)


_recent = lru_cache(64)(_sampled_program)
