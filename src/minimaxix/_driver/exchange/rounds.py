"""The loop of the exchange. Each round solves, searches, plans, and exchanges the samples."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._linalg.trees import select
from ..._model.evaluations import Evaluations
from ..._model.problem import Problem
from ..._model.semi_infinite import Samples, SemiInfinite
from .. import loop
from ..loop import Outcome, Settings
from ..status import RUNNING
from .findings import conclude
from .inspection import Sight, inspect, nothing_seen
from .planning import Plan, first_plan, next_plan
from .samples import Pool, exchanged, first_pool

# One finite solve may take this share of the steps, or this many: its samples may be to blame.
_SHARE_OF_STEPS, _FEWEST_STEPS = 8, 100


class _State(NamedTuple):
    plan: Plan
    pools: list[Pool]
    multipliers: Array  # for the samples in `pools`
    sights: list[Sight]
    outcome: Outcome  # of the last finite solve, with the counts and the history of all


def run(settings: Settings, problem: Problem, x0: Array, max_steps: Array) -> Outcome:
    """Solve a problem with or without bands."""
    if not isinstance(problem, SemiInfinite):
        return loop.run(settings, problem, x0, max_steps)
    x0, bands, warm = problem.clip(x0), problem.bands(), problem.warm_multipliers
    solve = _finite_solver(settings, problem)
    is_sound = jnp.all(jnp.stack([band.curve.is_sound for band in bands]))

    def one_round(old: _State) -> _State:
        samples, solves = [pool.samples for pool in old.pools], old.plan.solves
        steps = jnp.maximum(max_steps // _SHARE_OF_STEPS, _FEWEST_STEPS)
        steps = jnp.minimum(steps, max_steps - old.outcome.steps)
        outcome, x, rows = solve(samples, old.plan, old.multipliers, steps)
        outcome = select(solves, _continued(old.outcome, outcome), old.outcome)
        multipliers = jnp.where(solves, outcome.point.multipliers, old.multipliers)
        multipliers = jnp.where(jnp.isfinite(multipliers), multipliers, 0)

        at = x, rows, multipliers, outcome.point.scale
        seen = inspect(problem, bands, old.sights, samples, *at, old.plan.is_fine)
        seen = seen._replace(excess=jnp.where(is_sound, seen.excess, jnp.inf))
        plan = next_plan(old.plan, outcome, x, seen, problem.tol, max_steps)

        pools = []
        for band, pool, sight in zip(bands, old.pools, seen.sights, strict=True):
            heights, weights = seen.rows[band.rows], multipliers[band.rows]
            domain = band.curve.domain
            pool, weights = exchanged(domain, pool, heights, weights, sight, plan, problem.tol)
            multipliers = multipliers.at[band.rows].set(weights, unique_indices=True)
            pools.append(pool)
        spent = outcome.evaluations + Evaluations(values=1).packed()
        return _State(plan, pools, multipliers, seen.sights, outcome._replace(evaluations=spent))

    given: list[Any] = problem.warm_points or [None] * len(bands)
    pools = [first_pool(band.curve, x0, points) for band, points in zip(bands, given, strict=True)]
    plan = first_plan(x0, warm is not None)
    multipliers = jnp.zeros(problem.n_rows, x0.dtype) if warm is None else warm
    shapes = solve.eval_shape([pool.samples for pool in pools], plan, multipliers, max_steps)[0]
    blank = jax.tree.map(jnp.zeros_like, shapes)
    blank = blank._replace(trail=jax.tree.map(lambda column: column + jnp.nan, blank.trail))
    first = _State(plan, pools, multipliers, [nothing_seen(b.curve, x0) for b in bands], blank)
    last = lax.while_loop(lambda state: state.plan.status == RUNNING, one_round, first)
    samples = [pool.samples for pool in last.pools]
    return conclude(problem, last.outcome, last.plan, samples, last.sights, last.multipliers)


def _finite_solver(settings: Settings, problem: SemiInfinite) -> Any:
    """A function that gives the outcome of a finite solve, if one is planned, its x and rows."""
    run_loop = jax.jit(partial(loop.run, settings))  # its shapes and its use share one trace

    @jax.jit
    def solve(samples: list[Samples], plan: Plan, multipliers: Array, steps: Array) -> Any:
        finite = replace(problem.sampled(samples).hoisted(), warm_multipliers=multipliers)
        given = finite, plan.x, steps, plan.is_cold
        blank = jax.tree.map(jnp.zeros_like, run_loop.eval_shape(*given))
        outcome = lax.cond(plan.solves, lambda: run_loop(*given), lambda: blank)
        x = jnp.where(plan.solves, outcome.point.x, plan.x)
        return outcome, x, finite.rows(x)

    return solve


def _continued(old: Outcome, new: Outcome) -> Outcome:
    """`new`, with the steps and the history of the earlier rounds before its own."""
    trail = new.trail
    if trail is not None:
        place = jnp.arange(len(trail.value))
        is_new = (place >= old.steps) & (place <= old.steps + new.steps)
        join = lambda a, b: jax.vmap(jnp.where)(is_new, jnp.roll(b, old.steps, axis=0), a)
        trail = jax.tree.map(join, old.trail, trail)
    spent = old.evaluations + new.evaluations
    return new._replace(steps=old.steps + new.steps, evaluations=spent, trail=trail)
