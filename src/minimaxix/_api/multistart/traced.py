"""Drive the chunks from inside a compiled loop, for `jit`, `vmap` and `grad`."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._driver import Outcome
from ..._sensitivity import attach
from ..buffers import safe_for_later, wait_for
from ..cache import compiled
from ..solution import Solution
from ..task import Task
from .chunk import Chunking, solve_chunk
from .result import Multistart, extent_of, index_of_best


def drive_in_a_loop(task: Task, starts: Any, chunking: Chunking) -> Multistart:
    total = len(jax.tree.leaves(starts)[0])
    result = compiled(_loop, task, chunking, total)(*safe_for_later((task, starts)))
    wait_for(result.best.status)
    return result


def _loop(chunking: Chunking, total: int, task: Task, starts: Any) -> Multistart:
    starts = lax.stop_gradient(starts)
    chunking = replace(chunking, batch_size=min(chunking.batch_size, -(-total // chunking.devices)))

    def solve(first: Array) -> Outcome:
        indices = jnp.minimum(first + jnp.arange(chunking.capacity), total - 1)
        chunk = jax.tree.map(lambda leaf: leaf[indices], starts)
        return solve_chunk(lax.stop_gradient(task), chunk, total - first, chunking)

    def finish(x0: Any, outcome: Outcome) -> Solution:
        return task.solution(attach(task.settings, task.problem(x0)[0], outcome))

    chunks = lax.map(solve, jnp.arange(0, total, chunking.capacity))
    join = lambda leaf: leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:])[:total]
    outcomes = jax.tree.map(join, chunks)
    solutions = jax.vmap(finish)(starts, outcomes)
    index = index_of_best(jnp, lax.stop_gradient(solutions), task.model.tol)
    # The best gets derivatives of its own, which the NaNs of failed starts cannot reach.
    best = finish(*jax.tree.map(lambda leaf: leaf[index], (starts, outcomes)))
    return Multistart(solutions, best, extent_of(jnp, starts))
