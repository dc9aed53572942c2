"""The solvers: a bounded cache, keyed on all that a solver has built in."""

from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import Any

import jax

from .._tracing.interpreter import Tiered
from .._tracing.rules import full_precision
from .task import Task

# A solver takes 10 to 25 MB, so these stay below a gigabyte.
CAPACITY = 32


def tiered(function: Callable[..., Any], task: Task, *static: Hashable) -> Tiered:
    """`function(*static, ...)`, for tasks with the programs and settings of `task`."""
    problem = task.model
    if all(program.is_reusable for program in problem.programs):
        shapes = problem.variables, *(term.layout for term in problem.terms)  # for black boxes
        key = task.settings, problem.programs, problem.structure, shapes
        return _recent(function, problem.dtype, static, key)
    return uncached(function, problem.dtype, static)


def compiled(function: Callable[..., Any], task: Task, *static: Hashable) -> Callable[..., Any]:
    """The same under `jit`."""
    return tiered(function, task, *static).compiled


def uncached(
    function: Callable[..., Any],
    dtype: Any,
    static: tuple[Hashable, ...] = (),
    key: Hashable = None,
) -> Tiered:
    """JAX keeps what it compiles for as long as the function lives, so each key gets its own."""

    @wraps(function)
    def solver(*arguments: Any) -> Any:
        # The caller's rule of promotion is for the caller's functions, which are traced already.
        with full_precision(dtype), jax.numpy_dtype_promotion("standard"):
            return function(*static, *arguments)

    del solver.__wrapped__  # its signature has the static arguments too
    return Tiered(solver)


def bounded(capacity: int) -> Callable[..., Any]:
    """A cache that drops the least recently used solver. Any thread may use it."""
    return lru_cache(capacity)(uncached)


_recent = bounded(CAPACITY)
