"""Black boxes at the boundary: their shapes and their arguments."""

import math
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._host import call_host
from .._host.call import Call, Handle
from .._terms.black_box import BlackBox, Memo, Query, Simulated
from .._terms.complex import Flags, to_pairs
from .._tracing.program import Layout
from .._tracing.rules import is_staging
from .arrays import is_traced
from .bounds import as_bounds
from .modules import variables_only
from .over import Over
from .solution import Solution
from .start import Start

T = TypeVar("T")


def has_black_box(function: Any) -> bool:
    entries = function if isinstance(function, list | tuple) else [function]
    return any(isinstance(f.fun if isinstance(f, Over) else f, BlackBox) for f in entries)


class BlackBoxes:
    """Makes the terms for the black boxes of a call. It calls each once, to see what it returns.

    Attributes:
        handle: `None` if there are no black boxes.
        bounds: Unless they are traced, the bounds, rounded inwards to the working precision.
    """

    def __init__(self, variables: Layout, args: tuple[Any, ...]):
        self._variables, self._args = variables, args
        self.handle: Handle | None = None
        self.bounds: tuple[Any, Any] | None = None

    def open(self, start: Start, warm_start: Any, bounds: Any) -> None:
        self._whole, variables, point = start.whole, self._variables, start.point
        if isinstance(warm_start, Solution):
            resumed = to_pairs(variables_only(warm_start).x)
            point = resumed if Layout.of(resumed).shapes == variables.shapes else point
        self._traced, self._arguments = _split(self._args)
        self.handle = Call(is_staging()).handle()
        with warnings.catch_warnings(action="ignore"):  # they have been given once
            sides = as_bounds(bounds, variables, start.dtype if is_traced(bounds) else float, start)
        if not is_traced(sides):
            sides = self.bounds = _rounded_inwards(sides, start.dtype)
        self._is_guess = is_staging() and is_traced((point, sides, self._traced))
        point, (lower, upper), self._given = _concrete(point, sides, self._traced)
        parts = zip(jax.tree.leaves(point), variables.shapes, strict=True)  # of several, the first
        x = np.concatenate([np.ravel(leaf)[: math.prod(shape)] for leaf, shape in parts])
        self._x = np.clip(np.where(np.isfinite(x), x, 1).astype(float), lower, upper)

    def term(self, name: str, box: BlackBox, t: Any = None) -> tuple[Simulated, Flags | None]:
        """The term and its complex leaves. Within a band, `t` is a point at which to try it."""
        if self.handle is None:
            raise TypeError(f"{name} is a black box, which this function cannot take.")
        call = self.handle.call
        memo = next((memo for memo in call.memos if memo.box is box), None)
        if memo is None:
            if box.log is not None and any(memo.box.log == box.log for memo in call.memos):
                raise ValueError(
                    f"{name} has the log {box.log}, which another black box of this problem has"
                    " too. Give each a log of its own."
                )
            given = self._variables, self._whole, self._arguments, not name.startswith("ineq")
            call.memos.append(memo := Memo(name, box, *given))
            call.controls = box.controls or call.controls
            self._find_output(
                call, memo, name, t if t is None else _concrete(t, (None, None), [])[0]
            )
        output, flags = memo.checker.output, memo.checker.flags
        assert output is not None
        if flags and name.startswith("ineq"):
            raise TypeError(f"{name} returned complex numbers, which have no order. Use np.abs(z).")
        each = zip(output.shapes, flags or [False] * len(output.shapes), strict=True)
        pairs = Layout(output.structure, tuple(shape + (2,) * flag for shape, flag in each))
        static = call.memos.index(memo), pairs, box.jac is not None
        return Simulated(self.handle, self._traced, None, *static), flags

    def _find_output(self, call: Call, memo: Memo, name: str, t: Any) -> None:
        query, checker = Query.at(self._x, t, self._given), memo.checker
        args = query.t, self._arguments(self._given)
        inputs = self._variables, tuple(getattr(a, "shape", ()) for a in jax.tree.leaves(args))
        if self._is_guess and inputs in memo.box.outputs:
            memo.expect(*memo.box.outputs[inputs])
            return
        try:
            with jax.ensure_compile_time_eval():  # it may use JAX itself
                memo.answer(query, call.unclaimed)
        except Exception as error:
            if self._is_guess:
                error.add_note(
                    f"Under jit, {name} was called with ones for the traced values, to find"
                    " the shape of its result. Solve once outside jit to spare it that call."
                )
            raise
        memo.box.outputs[inputs] = checker.output, checker.flags


def without_derivatives(tree: T) -> T:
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
