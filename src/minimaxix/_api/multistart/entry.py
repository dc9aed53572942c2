"""The entry point: it checks its arguments, and picks who drives the chunks."""

import inspect
import numbers
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ..._host.workers import releasing_workers
from ..._linalg.batches import loops_over_batches
from ..._tracing.program import Layout
from ..._tracing.rules import is_staging
from ..arrays import is_traced
from ..functions import Functions
from ..modules import is_array
from ..start import Start, read_start
from ..tables import untabled
from ..task import as_compile, prepare
from ..watching import Watching, attended, interruptible
from .chunk import Chunking
from .host import drive_from_host
from .result import Multistart
from .traced import drive_in_a_loop

_OPTIONS = [*inspect.getfullargspec(prepare).kwonlyargs, "callback", "max_time"]


@releasing_workers
def multistart(
    fun: Functions,
    starts: Any,
    *,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    compile: bool | None = None,
    **solve_options: Any,
) -> Multistart:
    """Solve one problem from many starts, and keep the best.

    A few starts are solved at once, without compiling. For more it compiles once, whatever their
    number, works through them in chunks, and uses every core. It also works under `jit` and `grad`,
    where a CPU device uses one core.

    Args:
        fun: As for `solve`.
        starts: Like `x0`, with a leading axis that counts the starts.
        batch_size: The most starts that one core or device takes at a time. By default it
            follows from the size of the problem.
        mesh: A `jax.sharding.Mesh` over whose devices to spread the starts. With several hosts,
            each makes the same call and gets the whole result.
        progress: Whether to show a bar with the count solved and the best value. It needs tqdm,
            and does not work under `jit`.
        compile: As for `solve`. With a `mesh` it has no effect.
        **solve_options: Any other keyword of `solve` but `warm_start`. A `callback` hears of every
            start, and like `max_time` it stops them all.

    Returns:
        A result with `.solutions`, `.best` and `.distinct()`.

    Examples:
        >>> import numpy as np, minimaxix as mx
        >>> result = mx.multistart(lambda x: (x**2 - 1) ** 2 + x / 4, np.linspace(-2, 2, 40))
        >>> [round(float(solution.x), 2) for solution, count in result.distinct()]
        [-1.03, 0.97]
    """
    for name in solve_options.keys() - _OPTIONS:
        raise TypeError(f"multistart takes no {name}. Its solve options are {', '.join(_OPTIONS)}.")
    watching = Watching.of(solve_options.pop("callback", None), solve_options.pop("max_time", None))
    if isinstance(starts, list) and {getattr(start, "ndim", 0) for start in starts} == {1}:
        with jax.numpy_dtype_promotion("standard"):
            starts = (jnp if is_traced(starts) else np).stack(list(map(untabled, starts)))
    start, compile = read_start("starts", starts), as_compile(compile)
    layout = _layout_of_one(start.point)
    start = _with_shared_fields(start)
    task = prepare(fun, layout, start.dtype, start, **solve_options)
    is_hosted = not (is_traced((task, start.point)) or is_staging())
    task = watching.reporting(task, start, is_hosted)
    chunking = Chunking.choose(task, _as_batch_size(batch_size), _as_mesh(mesh), is_hosted)
    if is_hosted and mesh is None and loops_over_batches():  # elsewhere it would call the host
        task = interruptible(task, None)
    if not isinstance(progress, bool | np.bool_):
        raise TypeError(f"progress must be True or False; got {progress!r}.")
    if is_hosted:
        drive = partial(drive_from_host, task, start.point, chunking, bool(progress), compile)
    elif progress:
        raise ValueError("progress=True does not work under jit, vmap or grad. Leave it out.")
    else:
        drive = partial(drive_in_a_loop, task, start.point, chunking)

    def completed() -> Multistart:
        result = drive()
        solutions, best = start.completed(result.solutions), start.completed(result.best)
        return replace(result, solutions=solutions, best=best)

    return attended(task, start.point, completed)


def _with_shared_fields(start: Start) -> Start:
    """Stacking modules repeats their integer arrays too, and the one problem needs one of each."""
    point, others = start.point, list(start.others)
    count = len(jax.tree.leaves(point)[0])
    for index, leaf in enumerate(others):
        if not is_array(leaf) or leaf.shape[:1] != (count,):
            continue
        others[index] = leaf[0]
        is_shared = (leaf == leaf[:1]).all()
        if is_traced(is_shared):  # then it is a status, as for any start that is not finite
            point = jax.tree.map(partial(jnp.where, ~is_shared, jnp.nan), point)
        elif not is_shared:
            raise ValueError(
                f"starts has a field of type {leaf.dtype} and shape {leaf.shape} that differs from"
                " start to start, though it is no variable. Repeat one value along the leading"
                " axis, or solve the different problems with equinox.filter_vmap over mx.solve."
            )
    return start._replace(point=point, others=tuple(others))


def _layout_of_one(starts: Any) -> Layout:
    layout = Layout.of(starts)
    if len({shape[:1] for shape in layout.shapes}) > 1 or not layout.shapes[0]:
        raise ValueError(
            "starts must be like x0 with a leading axis of one length, but has the shapes"
            f" {layout.shapes}. Stack a list of starts with jax.tree.map(lambda *a: jnp.stack(a),"
            " *starts)."
        )
    return Layout(layout.structure, tuple(shape[1:] for shape in layout.shapes))


def _as_batch_size(batch_size: Any) -> int | None:
    if batch_size is None:
        return None
    if not isinstance(batch_size, numbers.Integral) or batch_size < 1:
        raise ValueError(f"batch_size must be a positive integer, or None; got {batch_size!r}.")
    return int(batch_size)


def _as_mesh(mesh: Any) -> Mesh | None:
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}. For all devices, pass"
            ' jax.make_mesh((jax.device_count(),), ("starts",)).'
        )
    return Mesh(mesh.devices, mesh.axis_names)  # automatic axes, which inner loops need
