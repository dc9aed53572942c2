"""One chunk of starts, of a fixed size: the piece that is compiled."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._driver.exchange import run
from ..._driver.loop import Outcome
from ..._linalg.batches import case_by_case, loops_over_batches
from ..task import Task


@dataclass(frozen=True)
class Chunking:
    """How many starts each device takes at a time, and which devices there are."""

    batch_size: int
    mesh: Mesh | None

    @classmethod
    def choose(cls, task: Task, batch_size: int | None, mesh: Mesh | None) -> "Chunking":
        n = task.programs[0].variables.size
        rows = sum(program.output.size for program in task.programs)
        kept = (n + 3) * (2 + (task.settings.history_length or 0)) + 4 * rows
        if loops_over_batches():  # only the results of a chunk take room
            fitting = min(2**18 // kept, 1024)
        else:
            fitting = min(2**25 // (kept + n * (n + rows) * task.settings.method.is_dense), 8192)
        return cls(batch_size or max(fitting, 1), mesh)

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def capacity(self) -> int:
        return self.batch_size * self.devices


def solve_chunk(task: Task, starts: Any, count: Array, chunking: Chunking) -> Outcome:
    """Solve from the first `count` of `chunking.capacity` starts. The rest cost next to nothing."""
    wanted = jnp.arange(chunking.capacity) < count
    solve_all = jax.vmap(_solve_one, (None, 0, 0))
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


def _solve_one(task: Task, x0: Any, wanted: Array) -> Outcome:
    problem, x = task.problem(x0)
    problem = problem.hoisted()
    solve = jax.jit(partial(run, task.settings))  # so that its two uses share one trace
    if not loops_over_batches():  # a start of NaN ends at once
        return solve(problem, jnp.where(wanted, x, jnp.nan), task.max_steps)

    def solve_or_skip(wanted: Array, *arguments: Any) -> Outcome:
        blank = jax.tree.map(jnp.zeros_like, solve.eval_shape(*arguments))
        return lax.cond(wanted, lambda: solve(*arguments), lambda: blank)

    return case_by_case(solve_or_skip, wanted, problem, x, task.max_steps)
