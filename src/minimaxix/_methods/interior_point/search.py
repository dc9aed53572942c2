"""The line search along the arc x + a d1 + a^2 d2, for a lower value of the barrier function."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._kkt.protocol import System
from ..._linalg import staging
from ..._linalg.batches import replaced_if
from ..._linalg.trees import select
from . import restoration
from .barrier import Barrier, Iterate, Memory
from .correction import Correction, corrected, no_correction
from .directions import Arc, Predictor, to_boundary
from .newton import Direction, NewtonSystem
from .scaling import Scaled
from .working_set import all_outputs

# Backtracking cuts gently at first, then sharply, and ends near 1e-10; more damping then follows.
_TRIALS, _GENTLE_TRIALS, _GENTLE_CUT, _SHARP_CUT = 13, 3, 0.4, 0.1
# Armijo's share of the predicted decrease. A stretched step needs nearly a quadratic's 1/2.
_ARMIJO, _STRETCHED_ARMIJO = 1e-4, 0.3
# Newton's step repeats itself if its squared cosine with the last, and their ratio, exceed these.
_PARALLEL, _REPEATED = 0.98, 0.6
# Only a step of which the slacks and the radius allow this share is worth stretching.
_UNBLOCKED = 0.5
# A trial may not widen the gap by more than this factor and the variation of F. Along a row that
# falls ever faster, as -exp(x) does, the barrier function has no minimum.
_GAP_GROWTH = 100
# The rounding of F and of the penalty term enters the change twice, and its estimate may be low.
_NOISE_ALLOWANCE = 4
# Levenberg's rule: a step below the first share keeps the shift, and one below the second raises it
# by a factor and at least to a floor; so does, far more, a failed search. Otherwise it decays.
_SHORT, _VERY_SHORT = 0.3, 0.1
_AFTER_SHORT, _AFTER_FAILURE = (4, 1e-4), (100, 1e-2)
_DECAY, _LEAST_DAMPING = 0.1, 1e-8


class Step(NamedTuple):
    """The outcome of a search."""

    iterate: Iterate
    fraction: Array  # of the full step; zero if none was accepted
    damping: Array  # for the next step
    trials: Array

    @property
    def is_gaining(self) -> Array:
        """Whether a step beyond Newton's was accepted, as happens across an inflection."""
        return self.fraction > 1


class _Trial(NamedTuple):
    primal: tuple[Array, Array, Array]  # x and the levels' slacks, as in `Iterate`
    tried: Any
    fraction: Array
    is_accepted: Array
    number: Array
    lengths: Array  # how many fractions have been tried
    rows: Array
    correction: Correction


def search(
    barrier: Barrier,
    system: System,
    newton: NewtonSystem,
    point: Scaled,
    memory: Memory,
    predictor: Predictor,
    arc: Arc,
    is_forced: Array,
    seems_infeasible: Array,
    live: Array,
) -> Step:
    """Correct or else shorten the step until it will do. If `is_forced`, any finite point will."""
    iterate, (d1, d2, _), kept = point.iterate, arc, predictor.kept
    change_in_duals = d1.duals + d2.duals
    dual_length = to_boundary(iterate.duals, change_in_duals, kept)
    old, inner = memory.direction, lambda a, b: jnp.sum(newton.metric * a * b)
    overlap, old_size, size = inner(d1.x, old), inner(old, old), inner(d1.x, d1.x)
    overshoot = jnp.max(jnp.abs(d1.x + d2.x) / predictor.radius)
    length = jnp.fmin(to_boundary(point.slacks, d1.slacks + d2.slacks, kept), 1 / overshoot)
    # Double the step while Newton keeps repeating itself, as it does on exp and high powers.
    is_parallel = (overlap / old_size) * (overlap / size) > _PARALLEL
    repeats = is_parallel & (overlap > _REPEATED * old_size) & (memory.stretch >= 1)
    stretch = jnp.where(repeats & (length > _UNBLOCKED) & ~is_forced, 2 * memory.stretch, 1)

    is_probing: Array | bool = False
    if barrier.n_constraints:  # before giving up, look for an inflection as far out as the radius
        is_probing = seems_infeasible & ~is_forced
        stretch = jnp.where(is_probing & (overshoot > 0), 1 / (length * overshoot), stretch)

    penalty = restoration.penalty(barrier, point, d1)
    slope = d1.levels[0] + penalty * d1.levels[-1]
    slope -= predictor.mu * jnp.sum(d1.slacks / point.slacks)
    noise = _NOISE_ALLOWANCE * (point.estimate.noise + barrier.problem.eps * penalty)
    none = no_correction(d1)

    def step_at(fraction: Array, extra: Direction) -> Direction:
        """Only x goes on beyond the end of the arc."""
        inside = jnp.minimum(fraction, 1)
        along = lambda share, one, two: share * length * (one + inside * two)
        return extra._replace(
            x=along(fraction, d1.x, d2.x) + extra.x,
            levels=along(inside, d1.levels, d2.levels) + extra.levels,
            slacks=along(inside, d1.slacks, d2.slacks) + extra.slacks,
        )

    def correction_of(last: _Trial) -> tuple[Correction, Array]:
        step = step_at(last.fraction, last.correction.move)
        given = last.correction, step, (last.primal[0], last.rows), memory.damping > 0
        return corrected(barrier.problem, system, newton, point, *given)

    def attempt(last: _Trial) -> _Trial:
        is_due = (last.number > 0) & (last.fraction <= 1)
        if point.scales.is_amplitude is not None:  # a fit has no correction for an undamped step
            is_due &= memory.damping > 0
        extra, is_corrected = replaced_if(is_due, correction_of, last, (none, jnp.array(False)))
        is_gentle = last.lengths <= _GENTLE_TRIALS
        cut = jnp.where(is_gentle, _GENTLE_CUT * last.fraction, _SHARP_CUT * last.fraction)
        fraction = jnp.where(last.number == 0, stretch, jnp.where(last.fraction > 1, 1, cut))
        fraction = jnp.where(is_corrected, last.fraction, fraction)
        step = step_at(fraction, extra.move)
        new, rows, change = _evaluate(barrier, point, predictor, step, penalty)
        share = jnp.where(fraction > 1, _STRETCHED_ARMIJO, _ARMIJO * fraction * length)
        is_enough = jnp.isfinite(change) & (change <= share * jnp.minimum(slope, 0) + noise)
        if barrier.n_constraints:
            gain = point.penalty * (point.violation - barrier.violation(rows, iterate.widths))
            lowers_violation = gain > restoration.negligible(barrier, point)
            is_enough = jnp.where(is_probing & (fraction > 1), lowers_violation, is_enough)
        is_accepted = (is_enough | is_forced) & jnp.isfinite(new.epigraph_slack + new.elastic_slack)
        primal = new.x, new.epigraph_slack, new.elastic_slack
        lengths = last.lengths + ~is_corrected
        tried = iterate.tried and (new.x, all_outputs(barrier.problem, new.x))
        return _Trial(primal, tried, fraction, is_accepted, last.number + 1, lengths, rows, extra)

    here, zero = (iterate.x, iterate.epigraph_slack, iterate.elastic_slack), jnp.int32(0)
    rows = point.estimate.rows
    unit, no = jnp.ones_like(length), jnp.array(False)
    start = _Trial(here, iterate.tried, unit, no, zero, zero, rows, none)
    trial = staging.while_loop(
        lambda t: live & ~t.is_accepted & (t.lengths < _TRIALS), attempt, start
    )
    x, epigraph_slack, elastic_slack = trial.primal
    duals = iterate.duals + dual_length * change_in_duals
    iterate = iterate._replace(tried=trial.tried)
    moved = Iterate(x, duals, epigraph_slack, elastic_slack, iterate.widths, trial.tried)
    return Step(
        iterate=select(trial.is_accepted, moved, iterate),
        fraction=jnp.where(trial.is_accepted, trial.fraction, 0),
        damping=_damping(memory.damping, newton.shift, trial),
        trials=trial.number,
    )


def _evaluate(
    barrier: Barrier, point: Scaled, predictor: Predictor, step: Direction, penalty: Array
) -> tuple[Iterate, Array, Array]:
    """The iterate after a step, its rows, and how much higher the barrier function is there.

    The levels follow the true rows, so that each row keeps half of its predicted slack.
    """
    old, kept = point.iterate, predictor.kept
    x = barrier.advance(old.x, old.x + step.x, kept)
    rows = barrier.problem.trial_rows(x)
    predicted = jnp.maximum(point.slacks + step.slacks, kept * point.slacks)
    (f, g, _), (of_f, of_g, _) = barrier.split(rows), barrier.split(predicted)
    value = jnp.max(f)
    weights, below = barrier.split(point.estimate.multipliers)[0], f - value
    slack = jnp.maximum(jnp.sum(weights * (below + of_f)), jnp.max(below + of_f / 2))
    change = (value - point.estimate.value) + (slack - old.epigraph_slack)
    new = old._replace(x=x, epigraph_slack=slack)
    if barrier.n_constraints:
        elastic = jnp.maximum(point.elastic + step.levels[-1], kept * point.elastic)
        violation = barrier.violation(rows, old.widths)
        needed = jnp.max(g / old.widths - violation + of_g / old.widths / 2)
        new = new._replace(elastic_slack=jnp.maximum(elastic - violation, needed))
        change += penalty * (violation + new.elastic_slack - point.elastic)
    slacks = barrier.slacks(new, rows, value)
    logarithms, gap = jnp.sum(jnp.log(slacks / point.slacks)), jnp.sum(slacks * old.duals)
    is_runaway = gap > _GAP_GROWTH * point.gap + point.scales.variation
    return new, rows, jnp.where(is_runaway, jnp.inf, change - predictor.mu * logarithms)


def _damping(damping: Array, shift: Array, trial: _Trial) -> Array:
    raised = lambda factor, floor: jnp.maximum(factor * shift, floor)
    new = jnp.where(damping > _LEAST_DAMPING, _DECAY * damping, 0)
    new = jnp.where(trial.fraction < _SHORT, shift, new)
    new = jnp.where(trial.fraction < _VERY_SHORT, raised(*_AFTER_SHORT), new)
    return jnp.where(trial.is_accepted, new, raised(*_AFTER_FAILURE))
