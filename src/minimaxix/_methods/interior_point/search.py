"""The line search along the arc x + a d1 + a^2 d2, for a lower value of the barrier function."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import staging
from ..._linalg.batches import replaced_if
from ..._linalg.trees import select
from . import restoration
from .barrier import Barrier, Iterate, Memory
from .correction import Correction, corrected, no_correction
from .directions import Arc, Predictor, fall_rates, to_boundary
from .newton import Direction, NewtonSystem
from .scaling import Scaled

# A few gentle cuts and then sharp ones end near 1e-10, where more damping does better.
_TRIALS, _GENTLE_TRIALS, _GENTLE_CUT, _SHARP_CUT = 13, 3, 0.4, 0.1
# Armijo's share of the predicted decrease. A stretched step must near a quadratic's minimum, 1/2.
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
        """Whether a stretched step paid, as it does across an inflection."""
        return self.fraction > 1


class _Trial(NamedTuple):
    x: Array
    epigraph_slack: Array
    elastic_slack: Array
    fraction: Array
    is_accepted: Array
    number: Array
    lengths: Array  # how many fractions have been tried
    rows: Array
    correction: Correction


def search(
    barrier: Barrier,
    newton: NewtonSystem,
    at: Scaled,
    memory: Memory,
    predictor: Predictor,
    arc: Arc,
    is_forced: Array,
    is_cornered: Array,
    live: Array,
) -> Step:
    """Correct or else shorten the step until it will do. If `is_forced`, any finite point will."""
    iterate, (d1, d2, _), kept = at.iterate, arc, predictor.kept
    change_in_duals = d1.duals + d2.duals
    primal_rate = jnp.max(fall_rates(at.slacks, d1.slacks + d2.slacks))
    dual_length = to_boundary(jnp.max(fall_rates(iterate.duals, change_in_duals)), kept)
    old, inner = memory.direction, lambda a, b: jnp.sum(newton.metric * a * b)
    overlap, old_size, size = inner(d1.x, old), inner(old, old), inner(d1.x, d1.x)
    overshoot = jnp.max(jnp.abs(d1.x + d2.x) / predictor.radius)
    length = jnp.fmin(to_boundary(primal_rate, kept), 1 / overshoot)
    # Double the step while Newton keeps repeating itself, as it does on exp and high powers.
    repeats = ((overlap / old_size) * (overlap / size) > _PARALLEL) & (
        overlap > _REPEATED * old_size
    )
    stretch = jnp.where(
        repeats & (length > _UNBLOCKED) & (memory.stretch >= 1) & ~is_forced, 2 * memory.stretch, 1
    )

    is_probing: Array | bool = False
    if barrier.n_constraints:  # before giving up, look for an inflection as far out as the radius
        is_probing = is_cornered & ~is_forced
        stretch = jnp.where(is_probing & (overshoot > 0), 1 / (length * overshoot), stretch)

    penalty = restoration.penalty(barrier, at, d1)
    slope = d1.levels[0] + penalty * d1.levels[-1] - predictor.mu * jnp.sum(d1.slacks / at.slacks)
    noise = _NOISE_ALLOWANCE * (at.seen.noise + barrier.problem.eps * penalty)
    margins = [kept * slack for slack in barrier.bound_slacks(iterate.x)]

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
        return corrected(barrier, newton, at, last.correction, step, last.rows)

    def attempt(last: _Trial) -> _Trial:
        # Damping tells of short steps lately. Without it, one cut is cheaper than corrections.
        is_due = (last.number > 0) & (last.fraction <= 1) & (memory.damping > 0)
        extra, is_again = replaced_if(is_due, correction_of, last, (none, jnp.array(False)))
        cut = jnp.where(
            last.lengths <= _GENTLE_TRIALS, _GENTLE_CUT * last.fraction, _SHARP_CUT * last.fraction
        )
        fraction = jnp.where(last.number == 0, stretch, jnp.where(last.fraction > 1, 1, cut))
        fraction = jnp.where(is_again, last.fraction, fraction)
        step = step_at(fraction, extra.move)
        x = barrier.confine(iterate.x + step.x, margins)
        predicted = jnp.maximum(at.slacks + step.slacks, kept * at.slacks)
        elastic = jnp.maximum(at.elastic + step.levels[-1], kept * at.elastic)
        rows = barrier.problem.trial_rows(x)
        new, change = _merit_change(barrier, at, x, rows, predicted, elastic, predictor.mu, penalty)
        share = jnp.where(fraction > 1, _STRETCHED_ARMIJO, _ARMIJO * fraction * length)
        is_enough = jnp.isfinite(change) & (change <= share * jnp.minimum(slope, 0) + noise)
        if barrier.n_constraints:
            gain = at.penalty * (at.violation - barrier.violation(rows, iterate.widths))
            is_escape = gain > restoration.negligible(barrier, at)
            is_enough = jnp.where(is_probing & (fraction > 1), is_escape, is_enough)
        is_accepted = (is_enough | is_forced) & jnp.isfinite(new.epigraph_slack + new.elastic_slack)
        return _Trial(
            x,
            new.epigraph_slack,
            new.elastic_slack,
            fraction,
            is_accepted,
            last.number + 1,
            last.lengths + ~is_again,
            rows,
            extra,
        )

    here = iterate.x, iterate.epigraph_slack, iterate.elastic_slack
    start = _Trial(
        *here,
        jnp.ones_like(length),
        jnp.array(False),
        jnp.int32(0),
        jnp.int32(0),
        at.seen.rows,
        none,
    )
    trial = staging.while_loop(
        lambda t: live & ~t.is_accepted & (t.lengths < _TRIALS), attempt, start
    )
    duals = iterate.duals + dual_length * change_in_duals
    moved = Iterate(trial.x, duals, trial.epigraph_slack, trial.elastic_slack, iterate.widths)
    return Step(
        iterate=select(trial.is_accepted, moved, iterate),
        fraction=jnp.where(trial.is_accepted, trial.fraction, 0),
        damping=_damping(memory.damping, newton.shift, trial),
        trials=trial.number,
    )


def _merit_change(
    barrier: Barrier,
    at: Scaled,
    x: Array,
    rows: Array,
    predicted: Array,
    elastic: Array,
    mu: Array,
    penalty: Array,
) -> tuple[Iterate, Array]:
    """The iterate at x, and how much higher the barrier function is there.

    The levels follow the true rows, so that each row keeps half of its `predicted` slack.
    """
    old = at.iterate
    (f, g, _), (of_f, of_g, _) = barrier.split(rows), barrier.split(predicted)
    value = jnp.max(f)
    weights, below = barrier.split(at.seen.multipliers)[0], f - value
    slack = jnp.maximum(jnp.sum(weights * (below + of_f)), jnp.max(below + of_f / 2))
    change = (value - at.seen.value) + (slack - old.epigraph_slack)
    new = old._replace(x=x, epigraph_slack=slack)
    if barrier.n_constraints:
        violation = barrier.violation(rows, old.widths)
        needed = jnp.max(g / old.widths - violation + of_g / old.widths / 2)
        new = new._replace(elastic_slack=jnp.maximum(elastic - violation, needed))
        change += penalty * (violation + new.elastic_slack - at.elastic)
    slacks = barrier.slacks(new, rows, value)
    logarithms, gap = jnp.sum(jnp.log(slacks / at.slacks)), jnp.sum(slacks * old.duals)
    is_runaway = gap > _GAP_GROWTH * at.gap + at.scales.variation
    return new, jnp.where(is_runaway, jnp.inf, change - mu * logarithms)


def _damping(damping: Array, shift: Array, trial: _Trial) -> Array:
    raised = lambda factor, floor: jnp.maximum(factor * shift, floor)
    new = jnp.where(damping > _LEAST_DAMPING, _DECAY * damping, 0)
    new = jnp.where(trial.fraction < _SHORT, shift, new)
    new = jnp.where(trial.fraction < _VERY_SHORT, raised(*_AFTER_SHORT), new)
    return jnp.where(trial.is_accepted, new, raised(*_AFTER_FAILURE))
