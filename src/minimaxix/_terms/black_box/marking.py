"""`mx.black_box`."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..._host.workers import as_workers


@dataclass(frozen=True, eq=False)
class BlackBox:
    """A function that `black_box` has marked.

    Attributes:
        outputs: The layout and the complex leaves that it last returned, for each layout of its
            inputs. Under `jit` there is no point at which to ask again.
        controls: What `compat` adds to a solve with this function.
        fetch: For a function that only picks from the results of another, the `fetch` of that.
    """

    fun: Callable[..., Any]
    jac: Callable[..., Any] | bool | None
    workers: Any = None
    log: Path | None = None
    outputs: dict[Any, Any] = field(default_factory=dict, repr=False)
    controls: Any = field(default=None, repr=False)
    fetch: Callable[..., None] | None = field(default=None, repr=False)

    def __call__(self, x: Any, *args: Any) -> Any:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((x, args))):
            raise TypeError(
                "A black box cannot be called inside a JAX function. Pass it to the solver as fun,"
                " ineq or eq, alone or in a list, and move any arithmetic on its values into it."
            )
        return self.fun(x, *args)[0] if self.jac is True else self.fun(x, *args)


def black_box(
    fun: Callable[..., Any],
    *,
    jac: Callable[..., Any] | bool | None = None,
    workers: Any = None,
    log: str | os.PathLike[str] | None = None,
) -> BlackBox:
    """Mark `fun(x, *args)` as ordinary Python: NumPy, SciPy, a simulator.

    The result stands as `fun`, `ineq` or `eq`, also in a list beside JAX functions, or as the
    function of `over`. It is called with float64 NumPy arrays structured like `x0`, within the
    bounds, and never twice at one point. NaN rejects a step. An exception ends the solve, and
    carries the best point as `.solution`.

    Args:
        fun: Returns a number, an array or a pytree of arrays. They may be complex.
        jac: `None` for differences; a function of `(x, *args)` that returns the Jacobian, with
            one row for each value; or `True` if `fun` returns `(values, jacobian)`.
        workers: Who makes the calls, so that those which do not depend on each other run together:
            a number of processes (-1 for every core), a function like `map`, or an object with
            `map` or `submit`, such as an `Executor` or a Dask client. The result is the same.
        log: A file that keeps every evaluation, and answers when a point comes again. A run that
            was killed then resumes where it was. A changed function needs a new log.

    Examples:
        >>> import numpy as np, minimaxix as mx
        >>> sol = mx.solve(mx.black_box(lambda x: np.array([x**2, (x - 2) ** 2])), 5.0)
        >>> bool(sol.success), round(float(sol.x), 3)
        (True, 1.0)
    """
    if isinstance(fun, BlackBox):
        given = {"jac": jac, "workers": workers, "log": log}
        changes = {name: value for name, value in given.items() if value is not None}
        kept: dict[str, Any] = {name: getattr(fun, name) for name in given}
        return black_box(fun.fun, **kept | changes) if changes else fun
    if not callable(fun):
        raise TypeError(
            f"black_box takes one function of (x, *args), not {type(fun).__name__}. For several,"
            " mark each one and pass the list to the solver. For a band, mark the function within:"
            " mx.over(mx.black_box(fun), lower, upper)."
        )
    if not (jac is None or isinstance(jac, bool | np.bool_) or callable(jac)):
        raise TypeError(
            "jac must be None for differences, a function of (x, *args), or True if fun returns"
            f" (values, jacobian); got {jac!r}."
        )
    if not (log is None or isinstance(log, str | os.PathLike)):
        raise TypeError(f'log must be the path of a file, such as "runs.sqlite"; got {log!r}.')
    path = None if log is None else Path(log).expanduser().resolve()  # a simulator may chdir
    return BlackBox(fun, jac if callable(jac) else bool(jac) or None, as_workers(workers), path)
