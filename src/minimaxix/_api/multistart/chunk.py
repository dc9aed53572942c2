"""One chunk of starts, of a fixed size: the piece that is compiled."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._driver import Outcome, is_grouped, is_tiny, run, run_in_batch
from ..._linalg.batches import FUSES_LOOPS, case_by_case, loops_over_batches
from ..task import Task

# With more entries in the Jacobian, a step's arithmetic outweighs the launches of its kernels.
_TINY_JACOBIAN = 256
# Lanes enough to spread the launch of a kernel, and few enough to stay in a CPU's cache.
_LANES = 192
# The most numbers and the most starts in a chunk: to stay in a CPU's cache, and to fill a GPU.
_ON_A_CPU, _ON_A_GPU = (2**18, 1024), (2**25, 8192)
# Starts in groups take microseconds, so it takes this many for the call not to count.
_IN_GROUPS = 4096


@dataclass(frozen=True)
class Chunking:
    """How many starts each device takes at a time, which devices there are, and how they go.

    Attributes:
        in_lockstep: Whether the starts of a chunk step together, and not one after another.
    """

    batch_size: int
    mesh: Mesh | None
    in_lockstep: bool

    @classmethod
    def choose(
        cls, task: Task, batch_size: int | None, mesh: Mesh | None, is_hosted: bool
    ) -> "Chunking":
        n, rows = task.model.n, sum(task.model.cones.sizes)
        kept = (n + 3) * (2 + (task.settings.history_length or 0)) + 4 * rows
        is_cpu = loops_over_batches()
        if is_cpu and is_hosted and mesh is None and _gains_from_lockstep(task, n, rows):
            return cls(batch_size or _LANES, None, True)
        numbers, starts = _ON_A_CPU if is_cpu else _ON_A_GPU
        starts = _IN_GROUPS if is_grouped(task.settings, task.model) else starts
        if not is_cpu:  # besides its result, each start then holds its matrices
            kept += n * (n + rows) * (task.settings.method.is_dense and not task.model.structure)
        fitting = min(numbers // kept, starts)
        in_lockstep = not (is_cpu or task.settings.method._is_on_host)
        return cls(batch_size or max(fitting, 1), mesh, in_lockstep)

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def capacity(self) -> int:
        return self.batch_size * self.devices


def _gains_from_lockstep(task: Task, n: int, rows: int) -> bool:
    """On a CPU."""
    return not FUSES_LOOPS and n * rows <= _TINY_JACOBIAN and is_tiny(task.settings, task.model)


def solve_chunk(task: Task, starts: Any, count: Array, chunking: Chunking) -> Outcome:
    """Solve from the first `count` of `chunking.capacity` starts. The rest cost next to nothing."""
    wanted = jnp.arange(chunking.capacity) < count
    solve_all = jax.vmap(partial(_solve_one, chunking.in_lockstep), (None, 0, 0))
    if (mesh := chunking.mesh) is None:
        return solve_all(task, starts, wanted)

    def transposed(tree: Any, rows: int) -> Any:
        swap = lambda a: a.reshape(rows, len(a) // rows, *a.shape[1:]).swapaxes(0, 1)
        return jax.tree.map(lambda a: swap(a).reshape(a.shape), tree)

    whole, spread = PartitionSpec(), PartitionSpec(mesh.axis_names)
    sharded = jax.shard_map(
        solve_all, mesh=mesh, in_specs=(whole, spread, spread), out_specs=spread, check_vma=False
    )
    # Starts are dealt out like cards, so that a chunk that is not full still uses every device.
    outcomes = sharded(task, *transposed((starts, wanted), chunking.batch_size))
    gathered = lax.with_sharding_constraint(outcomes, NamedSharding(mesh, whole))
    return transposed(gathered, chunking.devices)


def _solve_one(in_lockstep: bool, task: Task, x0: Any, wanted: Array) -> Outcome:
    problem, x = task.problem(x0)
    problem = problem.hoisted()
    if in_lockstep:  # a start of NaN ends at once
        return run(task.settings, problem, jnp.where(wanted, x, jnp.nan), task.max_steps)
    if is_grouped(task.settings, problem):
        return run_in_batch(task.settings, replace(problem, live=wanted), x, task.max_steps)
    solve = jax.jit(partial(run, task.settings))  # so that its two uses share one trace

    def solve_or_skip(wanted: Array, *arguments: Any) -> Outcome:
        blank = jax.tree.map(jnp.zeros_like, solve.eval_shape(*arguments))
        return lax.cond(wanted, lambda: solve(*arguments), lambda: blank)

    return case_by_case(solve_or_skip, wanted, problem, x, task.max_steps, always=True)
