"""Black boxes at the boundary: their shapes, their arguments, and their errors."""

import math
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._methods.protocol import Method
from .._methods.sqp import QuasiNewton
from .._model.black_box import BlackBox, Memo, digest
from .._model.host import call_host
from .._model.simulation import Call, Held, Place, Simulation
from .._model.smoothness import highest_order
from .._tracing.program import Layout, Program
from .._tracing.rules import is_staging
from .arrays import is_traced
from .bounds import as_bounds
from .complex import to_pairs
from .modules import variables_only
from .solution import Solution
from .start import Start

T = TypeVar("T")


def as_black_box(name: str) -> str:
    """The advice for a function that cannot be traced."""
    call = "mx.solve(mx.black_box(fun), x0)" if name == "fun" else f"{name}=mx.black_box({name})"
    return f" To use NumPy, SciPy or other ordinary Python as it is, write {call}."


def blames_tracing(error: Exception) -> bool:
    """Whether an error that `advice` does not know may come from JAX's arrays, and not a slip."""
    return bool(re.search("Tracer|traced|JAX|jax", str(error)))


def method_for(functions: dict[str, Any], method: Method, is_default: bool) -> Method:
    """The method for these functions, before any is called."""
    marked = [name for name, function in functions.items() if _has_black_box(function)]
    if marked and not (is_default or isinstance(method, QuasiNewton)):
        raise ValueError(
            f"{marked[0]} is a black box, which lacks the derivatives that {type(method).__name__}"
            " and its check need. Leave method out, or use method=mx.QuasiNewton()."
        )
    return QuasiNewton() if marked and is_default else method


def with_first_order(task: Any, boxes: "BlackBoxes", is_default: bool) -> Any:
    """The task, with its black boxes, and with `QuasiNewton` if second derivatives are missing."""
    method, dtype = task.settings.method, task.tol.dtype
    if not (is_default or isinstance(method, QuasiNewton)):
        return task
    pairs = zip(task.programs, task.constants, strict=True)
    is_smooth = boxes.call is None and all(highest_order(*pair, dtype) == 2 for pair in pairs)
    if is_smooth and is_default:
        return task
    settings = replace(task.settings, method=QuasiNewton() if is_default else method)
    task = replace(task, settings=settings)
    if boxes.call is None and not (is_staging() or is_traced(task)):
        boxes.call = Call(lambda traced: (), False)  # so that Ctrl-C keeps the best point
    if boxes.call is not None:
        lower, upper = boxes.bounds or (task.lower, task.upper)
        task = replace(task, simulation=boxes.simulation(task.programs), lower=lower, upper=upper)
    return task if is_smooth else _without_derivatives(task)


def find_black_boxes(
    functions: dict[str, Any],
    variables: Layout,
    start: Start | None,
    warm_start: Any,
    bounds: Any,
    args: tuple[Any, ...],
) -> "BlackBoxes":
    boxes = BlackBoxes(functions, variables, args)
    if start is not None and any(map(_has_black_box, functions.values())):
        point = start.point
        if isinstance(warm_start, Solution):
            resumed = to_pairs(variables_only(warm_start).x)
            point = resumed if Layout.of(resumed).shapes == variables.shapes else point
        boxes.open(start, point, bounds)
    return boxes


class BlackBoxes:
    """Finds what the black boxes of a call return, so that zeros can be traced in their place.

    Attributes:
        call: `None` if there are no black boxes.
        bounds: Unless they are traced, the bounds, rounded inwards to the working precision.
    """

    def __init__(self, functions: dict[str, Any], variables: Layout, args: tuple[Any, ...]):
        self._functions, self._variables, self._args = functions, variables, args
        self.call: Call | None = None
        self.bounds: tuple[Any, Any] | None = None
        self._traced: list[Any] = []

    def open(self, start: Start, point: Any, bounds: Any) -> None:
        self._whole, variables = start.whole, self._variables
        self._traced, arguments = _split(self._args)
        self.call = Call(arguments, is_staging())
        with warnings.catch_warnings(action="ignore"):  # they have been given once
            sides = as_bounds(bounds, variables, start.dtype if is_traced(bounds) else float, start)
        if not is_traced(sides):
            sides = self.bounds = _rounded_inwards(sides, start.dtype)
        self._is_guess = self.call.is_staged and is_traced((point, sides, self._traced))
        point, (lower, upper), self._given = _concrete(point, sides, self._traced)
        parts = zip(jax.tree.leaves(point), variables.shapes, strict=True)  # of several, the first
        x = np.concatenate([np.ravel(leaf)[: math.prod(shape)] for leaf, shape in parts])
        x = np.where(np.isfinite(x), x, 1).astype(float)
        self._x = np.clip(
            x, -np.inf if lower is None else lower, np.inf if upper is None else upper
        )

    def args_of(self, name: str) -> tuple[Any, ...]:
        """Black boxes get `args` as they are, so these need suit JAX only if it uses them too."""
        is_marked = [isinstance(part, BlackBox) for part in _parts(self._functions[name])]
        return () if all(is_marked) else self._args

    def replaced(self, name: str) -> Any:
        """The argument called `name`, with zeros for each black box."""
        if isinstance(function := self._functions[name], BlackBox):
            return self._zeros(name, function)
        if not _has_black_box(function):
            return function
        parts = enumerate(function)
        return [self._zeros(f"{name}[{i}]", p) if isinstance(p, BlackBox) else p for i, p in parts]

    def simulation(self, programs: tuple[Program, ...]) -> Simulation:
        """Note where each black box's values lie in the traced `programs`."""
        call, functions = self.call, list(self._functions.values())
        assert call is not None
        boxes = [memo.box for memo in call.memos]
        for index, (function, program) in enumerate(zip(functions, programs, strict=True)):
            if not _has_black_box(function):
                continue
            layout, start = program.output, 0
            sizes = layout.structure.unflatten(map(math.prod, layout.shapes))
            sizes = [sizes] if isinstance(function, BlackBox) else sizes
            for part, size in zip(_parts(function), sizes, strict=True):
                if isinstance(part, BlackBox):
                    call.places.append(Place(boxes.index(part), index, start))
                start += sum(jax.tree.leaves(size))
        has_jax = any(not isinstance(p, BlackBox | None) for f in functions for p in _parts(f))
        return Simulation(call.as_ticket(), self._traced, has_jax, Held(call))

    def _zeros(self, name: str, box: BlackBox) -> Callable[..., Any]:
        assert self.call is not None
        memo = next((memo for memo in self.call.memos if memo.box is box), None)
        if memo is None:
            self.call.memos.append(memo := Memo(name, box, self._variables, self._whole))
            self._find_output(memo)
        output = memo.output
        assert output is not None
        return lambda x, *args: output.structure.unflatten(map(jnp.zeros, output.shapes))

    def _find_output(self, memo: Memo) -> None:
        assert self.call is not None
        args = self.call.arguments(self._given)
        inputs = self._variables, tuple(getattr(a, "shape", ()) for a in jax.tree.leaves(args))
        if self._is_guess and inputs in memo.box.outputs:
            memo.output = memo.box.outputs[inputs]
            return
        try:
            with jax.ensure_compile_time_eval():  # it may use JAX itself
                memo.values(digest([self._x, *self._given]), self._x, args, self.call.unclaimed)
        except Exception as error:
            if self._is_guess:
                error.add_note(
                    f"Under jit, {memo.name} was called with ones for the traced values, to find"
                    " the shape of its result. Solve once outside jit to spare it that call."
                )
            raise
        assert memo.output is not None
        memo.box.outputs[inputs] = memo.output


def attended(task: Any, inputs: Any, program: Callable[[], T]) -> T:
    """The result of `program`, unless one of its black boxes raises."""
    call = task.simulation and task.simulation.held.call
    if call is None or call.is_staged:
        return program()
    if is_traced((task, inputs)):  # JAX's transformations hold for this thread only
        try:
            result = program()
            jax.effects_barrier()
        except jax.errors.JaxRuntimeError:
            if call.error is None:
                raise
        if call.error is None:
            return result
        raise call.error
    result = call.desk.attend(program)
    if call.error is None:
        return result
    with suppress(AttributeError):
        call.error.solution = result
        call.error.add_note(
            "The best point so far is in this exception's .solution; at a prompt, in"
            " sys.last_value.solution."
        )
    raise call.error


def _without_derivatives(tree: T) -> T:
    """`tree`, which raises if it is differentiated. A derivative of zero would be wrong."""
    is_moving = lambda a: isinstance(a, jax.core.Tracer) and jnp.issubdtype(a.dtype, jnp.inexact)
    return jax.tree.map(lambda a: _undifferentiable(a) if is_moving(a) else a, tree)


@jax.custom_jvp
def _undifferentiable(array: Any) -> Any:
    return array


@_undifferentiable.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "The derivative of a solution needs second derivatives of fun, ineq and eq, which a black"
        " box or a callback lacks. Write the functions with jax.numpy, or take differences of whole"
        " solves. If no derivative is meant, apply jax.lax.stop_gradient to args and bounds."
    )


def _parts(function: Any) -> list[Any]:
    return list(function) if isinstance(function, list | tuple) else [function]


def _split(args: tuple[Any, ...]) -> tuple[list[Any], Callable[[list[Any]], tuple[Any, ...]]]:
    """The tracers in `args`, and a function that puts values in their places."""
    is_tracer = lambda leaf: isinstance(leaf, jax.core.Tracer)
    tracers = [leaf for leaf in jax.tree.leaves(args) if is_tracer(leaf)]
    hole = object()

    def emptied(leaf: Any) -> Any:
        is_array = isinstance(leaf, jax.Array) and not is_tracer(leaf)
        is_key = is_array and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return hole if is_tracer(leaf) else np.array(leaf) if is_array and not is_key else leaf

    # An argument without JAX arrays stays the very object that was passed.
    has_jax = [any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(a)) for a in args]
    kept = [jax.tree.map(emptied, a) if has else a for a, has in zip(args, has_jax, strict=True)]

    def filled(values: list[Any]) -> tuple[Any, ...]:
        queue = iter(values)
        fill = lambda leaf: next(queue).copy()[()] if leaf is hole else leaf
        pairs = zip(kept, has_jax, strict=True)
        return tuple(jax.tree.map(fill, a) if has else a for a, has in pairs)

    return tracers, filled


def _has_black_box(function: Any) -> bool:
    return any(isinstance(part, BlackBox) for part in _parts(function))


def _rounded_inwards(bounds: tuple[Any, Any], dtype: Any) -> tuple[Any, Any]:
    def rounded(bound: Any, inwards: float) -> Any:
        if bound is None:
            return None
        near = np.asarray(bound).astype(dtype)
        is_outside = (near < bound if inwards > 0 else near > bound) & (bounds[0] != bounds[1])
        return np.where(is_outside, np.nextafter(near, near.dtype.type(inwards)), near)

    return rounded(bounds[0], np.inf), rounded(bounds[1], -np.inf)


def _concrete(point: Any, bounds: tuple[Any, Any], traced: list[Any]) -> Any:
    """NumPy values for these: under `vmap` the first case, and under `jit` a guess."""
    tree = point, bounds, traced
    if not is_traced(tree):
        return jax.tree.map(np.asarray, tree)
    if is_staging():
        guess = lambda a: np.ones(a.shape, a.dtype) if is_traced(a) else np.asarray(a)
        return jax.tree.map(guess, (point, [None if is_traced(b) else b for b in bounds], traced))
    cases: list[Any] = []

    def keep(case: Any) -> int:
        cases.append(case)
        return 0

    call_host(keep, jax.ShapeDtypeStruct((), np.int32), jax.lax.stop_gradient(tree))
    jax.effects_barrier()
    return cases[0]
