"""The certificate that decides success. docs/accuracy.md derives it.

It takes a point and a guess of the multipliers z, and evaluates the problem there itself. By
duality, the local quadratic model lets F fall by at most about

    gap + r' K^-1 r,    K = H + A' diag(z^2 / delta) A,

provided that this is below delta, the accuracy asked for. Here r is the gradient of the
Lagrangian. Neither term changes under a linear change of variables.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kkt.inertia import correct_inertia
from .._kkt.protocol import Factor, Form, Linearise, System
from .._linalg import staging
from .._linalg.batches import replaced_if
from .._linalg.gram_schmidt import COST_ROUNDINGS
from .._linalg.products import ratio
from .._linalg.trees import select
from .._model.evaluations import Evaluations
from .._model.problem import Problem
from .._status import Cause
from .._terms.active import is_active
from .measures import (
    NEARBY,
    NOISE_ALLOWANCE,
    Measures,
    cleaned,
    distances_to_bounds,
    infeasibility,
    measure,
    rounding_of_zero,
    sizes,
    smallest_slack,
    tolerated_violations,
)
from .valleys import find_leads, hidden_fall, is_bloated
from .verdict import Assessment, blank, first_of

# Each pass improves the multipliers. Those that need more are too poor to be worth the work.
_MOST_PASSES = 5
# A multiplier that a pass cuts below this share belongs to a row that plays no part.
_VANISHING = 0.01
# A slope that grows with at least this power of the inverse distance to a bound marks a pole.
_POLE = 0.95
# Bounds that do not press may together use this share of the accuracy.
_IDLE_BOUNDS = 0.25
# A pivot with this relative error is lost in rounding.
_LOST = 0.5
# Pivots that fall in equal ratios to a lost one include one with more than this times sqrt(eps).
_GAP = 0.1
# Terms that cancel beyond `tol` leave one with that share of `tol`. Below this many machine
# epsilons, which is the default in float32, even sound pivots have such errors.
_FINEST = 400
# Rounding above this share of F hides the answer, unless F is zero to the tolerance of the data.
_LARGEST_NOISE = 0.1
# From this share on, so does a pivot whose rounding could hide half of a slope.
_NOTABLE_NOISE = 0.01
# The nearer a shift comes to the least eigenvalue, the better inverse iteration finds its vector.
_SHIFT_GROWTH = 4


class _Pass(NamedTuple):
    """The outcome of a pass, and what the next one is to do."""

    point: Assessment
    number: Array
    trials: Array  # evaluations of the rows alone
    is_lenient: Array  # K was indefinite: leave out the curvature that F does not feel
    is_ranking: Array  # judge the conditioning of the problem, not the point
    is_suspect: Array  # whether ill-conditioning would void the certificate
    is_done: Array
    pressing: Array  # the rows whose curvature a lenient pass counts


def certify(
    problem: Problem,
    linearise: Linearise,
    x: Array,
    multipliers: Array,
    is_last: Array,
    is_nonnegative: Array | bool,
    leaves_saddles: bool,
    softness: Array | float = 1.0,
) -> tuple[Assessment, Array]:
    """The assessment of x, and the evaluations that it took.

    A point that passes is searched for a lead. If `is_last`, one that fails is examined for whether
    the precision is the cause, and searched too if the method `leaves_saddles`.
    """
    may_go_on = is_last & leaves_saddles
    slopes = problem.jacobian_product(x, jnp.ones_like(x)) if problem.modes.forward else 0.0

    def one_pass(old: _Pass) -> _Pass:
        z = cleaned(problem, old.point.multipliers)
        system = linearise(problem, x, jnp.where(old.is_lenient & ~old.pressing, 0, z))
        rows, tol = system.rows, problem.tol
        at = measure(problem, x, rows, z, system, system.curvature, problem.highest(x, rows))
        scale = jnp.abs(at.value) + NOISE_ALLOWANCE * at.noise / tol
        # At an exact zero any accuracy will do, as long as its inverse is finite.
        scale = jnp.where(scale == 0, jnp.finfo(x.dtype).tiny ** 0.5, scale)
        delta, lengths = tol * scale, at.lengths(scale)
        own_sizes = sizes(problem, x, lengths)
        row_scales = system.push_size(own_sizes)
        outside = infeasibility(problem, x, rows, at, tolerated_violations(problem, row_scales))
        outside = problem.with_hidden(outside, x, own_sizes)
        row_scales += jnp.where(problem.is_component, scale, 0)
        active = is_active(z, at.slacks, row_scales, scale, tol)

        held = _held_by_bounds(problem, x, at, system.curvature, scale, lengths)
        reference = scale / row_scales  # the multiplier that a row of this size would have
        slack = jnp.where(
            old.is_lenient, _uncertain_curvature(problem, x, at, delta, held, own_sizes), 0
        )
        form = _form(problem, z, reference, held, slack, delta, old.is_ranking)
        is_wanted = may_go_on & old.is_lenient & ~old.is_ranking
        factor, shift = _factored(problem, system, form, at, is_wanted)
        move = factor.solve(-held.multipliers, -jnp.ones(1, x.dtype), -z)
        # The slack may not be there, so the slope that it holds counts as far as is nearby.
        unheld = NEARBY * jnp.sum(slack * jnp.abs(move.x) * own_sizes)
        gain = at.gap + held.gap + move.energy + unheld
        gain = jnp.where(_overflows(at, held, jnp.where(active, slopes, 0), delta), jnp.inf, gain)
        error = jnp.maximum(gain / scale, outside) + 0 * at.variation

        is_definite = factor.is_definite & (shift == 0)
        is_optimal = is_definite & (error <= tol) & (scale < jnp.inf)
        look = lambda move: (hidden_fall(problem, x, z, at, move, own_sizes) / scale, jnp.int32(2))
        hidden, looks = replaced_if(is_optimal, look, move, (jnp.zeros_like(error), jnp.int32(0)))
        error, is_optimal = jnp.where(hidden > tol, hidden, error), is_optimal & ~(hidden > tol)
        is_saddle = ~is_definite & old.is_lenient
        is_over = is_optimal | is_saddle | ~(outside <= tol) | (old.number + 1 >= _MOST_PASSES)
        cause = first_of({Cause.BANDWIDTH: system.is_incomplete, Cause.SADDLE: is_saddle}, 0)
        improved = _improved(problem, z, form.weights * move.rows, at, delta, is_definite)
        point = Assessment(
            x=x,
            rows=rows,
            multipliers=improved,
            bound_multipliers=held.multipliers + jnp.where(is_optimal, held.weights * move.x, 0),
            value=at.value,
            violation=problem.violation(x, rows),
            error=jnp.where(is_definite, error, old.point.error),
            scale=scale,
            variation=at.variation,
            active=active,
            is_optimal=is_optimal & (cause == Cause.NONE),
            cause=cause,
        )

        data = _size_of_data(problem, system, x, z, at)
        is_bought, of_data = at.noise > tol * data, rounding_of_zero(problem, problem.eps * data)
        may_be_zero = is_nonnegative & (outside <= tol) & ~is_bought & (data < jnp.inf)
        zero = jnp.where(may_be_zero, NOISE_ALLOWANCE * at.noise + of_data, jnp.nan)
        is_wanted = is_over & (is_optimal | may_go_on) & (outside <= tol) & ~old.is_ranking
        is_wanted &= factor.is_definite & ~(may_be_zero & (at.value + at.noise <= of_data))
        flags = is_wanted, old.is_lenient, may_go_on
        leads, trials = find_leads(problem, point, factor, at, row_scales, *flags, data, softness)
        point = point._replace(leads=leads, zero=zero)

        has_lost_pivot, worst_kept = _pivots(factor.errors)
        is_zero = jnp.abs(at.value) <= at.noise
        is_blurred = (at.noise > _LARGEST_NOISE * jnp.abs(at.value)) & is_bought
        is_shaky = (COST_ROUNDINGS * worst_kept > _LOST) & ~is_zero
        is_shaky &= at.noise > _NOTABLE_NOISE * jnp.abs(at.value)
        # Where variables are redundant, their growth buys rounding that the answer does not need.
        is_wasteful = has_lost_pivot & is_bloated(problem, at, data)
        is_doubtful = is_blurred | is_shaky | (has_lost_pivot & ~is_zero) | is_wasteful
        # Along a direction that the active rows leave free, a slope this small passed for zero.
        may_hide_slope = COST_ROUNDINGS * worst_kept * jnp.abs(at.value) > delta
        is_ill_conditioned = worst_kept > _GAP * problem.eps**0.5
        is_unresolved = is_ill_conditioned & (old.is_suspect | is_doubtful | may_hide_slope)
        is_unresolved |= is_blurred & (worst_kept > _GAP * jnp.maximum(tol, _FINEST * problem.eps))
        is_unresolved |= is_wasteful
        ranked = old.point._replace(
            zero=jnp.where(is_wasteful, jnp.nan, old.point.zero),  # type: ignore[arg-type]
            is_optimal=old.point.is_optimal & ~is_unresolved,
            cause=first_of({Cause.PRECISION: is_unresolved}, old.point.cause),
        )
        needs_rank = jnp.where(is_optimal, is_doubtful, is_last & (cause == Cause.NONE))
        return _Pass(
            point=select(old.is_ranking, ranked, point),
            number=old.number + 1,
            trials=old.trials + trials + looks,
            is_lenient=old.is_lenient | ~is_definite,
            is_ranking=is_over & needs_rank,
            is_suspect=~is_optimal | is_shaky,
            is_done=old.is_ranking | (is_over & ~needs_rank),
            pressing=active & (jnp.abs(z) > tol * reference),
        )

    no, point = jnp.array(False), blank(x, multipliers, is_exact=True)
    first = _Pass(point, jnp.int32(0), jnp.int32(0), no, no, no, ~problem.live, point.active)
    last = staging.while_loop(lambda state: ~state.is_done, one_pass, first)
    return last.point, last.number + Evaluations(values=last.trials).packed()


class _Held(NamedTuple):
    """The bounds' share in the certificate."""

    multipliers: Array
    weights: Array
    gap: Array | float


def _held_by_bounds(
    problem: Problem, x: Array, at: Measures, curvature: Array, scale: Array, lengths: Array
) -> _Held:
    """A slope that points at a bound is that bound's multiplier, if this adds little to the gap."""
    zero = jnp.zeros_like(x)
    if not problem.has_bounds:
        return _Held(zero, zero, 0.0)
    delta, force = problem.tol * scale, jnp.abs(at.residual)
    distance = distances_to_bounds(problem, x, at.residual)
    # A slope that steepens towards the bound like a power gains more; like log, without limit.
    concavity = jnp.maximum(-curvature, 0)
    steepening = ratio(concavity * distance, force)
    left = jnp.maximum(distance - problem.eps * jnp.abs(x) - smallest_slack(problem), 0)
    gain = jnp.where(steepening < _POLE, force * left / (1 - steepening), jnp.inf)
    presses = is_active(force, distance, lengths, scale, problem.tol)
    is_held = gain <= jnp.where(presses, delta, _IDLE_BOUNDS * delta / problem.n)
    weights = jnp.where(is_held, force / delta * force + 2 * concavity, 0)
    lower, upper = problem.bounds()
    stiffest = (at.terms / delta * at.terms + at.curvature) / problem.eps
    weights = jnp.where(lower == upper, stiffest, weights)
    return _Held(jnp.where(is_held, -at.residual, 0), weights, jnp.sum(jnp.where(is_held, gain, 0)))


def _uncertain_curvature(
    problem: Problem, x: Array, at: Measures, delta: Array, held: _Held, own_sizes: Array
) -> Array:
    """Beside a manifold of minima, the curvature along it is as uncertain as the gradient."""
    unfelt = jnp.minimum(problem.tol * at.curvature, delta / jnp.maximum(x * x, 1))
    return unfelt + jnp.abs(at.residual + held.multipliers) / own_sizes


def _overflows(at: Measures, held: _Held, slopes: Array, delta: Array) -> Array:
    """Whether a slope, or its square in K, is too large to hold. Either then passes for zero."""
    is_too_steep = jnp.isinf(at.terms / delta * at.terms) & (held.weights == 0)
    return ~jnp.all(jnp.isfinite(slopes)) | (jnp.any(is_too_steep) & (jnp.abs(at.value) > at.noise))


def _form(
    problem: Problem,
    z: Array,
    reference: Array,
    held: _Held,
    slack: Array,
    delta: Array,
    is_ranking: Array,
) -> Form:
    """K. Its weights keep the change in each multiplier below the multiplier itself."""
    reference = jnp.where(jnp.isfinite(reference), reference, 0)
    # The multiplier of an equality has no sign to keep.
    is_equality = np.arange(z.size) >= z.size - problem.n_eq
    room = jnp.abs(z) + jnp.where(is_equality, reference, 0)
    # To show the rank of the problem itself, every row weighs alike.
    weights = jnp.where(
        is_ranking, reference * reference * (delta / problem.tol) ** -1, room / delta * room
    )
    ties = jnp.asarray(problem.is_component[None, :], z.dtype)
    diagonal = slack + jnp.where(is_ranking, 0, held.weights)
    return Form(weights, ties, jnp.zeros(1, z.dtype), diagonal, is_strict=True)


def _factored(
    problem: Problem, system: System, form: Form, at: Measures, may_shift: Array
) -> tuple[Factor, Array]:
    """K's factor, and its shift. A shifted one proves nothing, but shows the way down a saddle."""
    raised = lambda shift: jnp.maximum(_SHIFT_GROWTH * shift, problem.eps)
    none = jnp.zeros_like(at.value)
    return correct_inertia(system, form, at.curvature, none, raised, 1, may_shift)


def _size_of_data(problem: Problem, system: System, x: Array, z: Array, at: Measures) -> Array:
    """What is left of the components without their terms in x, which the solver could inflate."""
    constant = jnp.sum((z * jnp.abs(system.rows - system.push(x)))[: problem.n_components])
    return constant + at.curved_noise / problem.eps


def _improved(
    problem: Problem, z: Array, change: Array, at: Measures, delta: Array, is_definite: Array
) -> Array:
    """The multipliers for another pass, without the rows that stand in the certificate's way."""
    new = jnp.where(is_definite, z + change, z)
    is_inequality = np.arange(z.size) < z.size - problem.n_eq
    is_idle = is_inequality & ((new < _VANISHING * z) | (z * at.slacks > delta))
    # Where the objective is level, zero multipliers prove optimality.
    is_idle |= ~problem.is_component & jnp.all(at.slopes == 0)
    return jnp.where(is_idle, 0, new)


def _pivots(errors: Array) -> tuple[Array, Array]:
    """Whether a pivot is lost, and the largest relative error of the others.

    Redundant variables lose a pivot too, but leave a wide gap to the others. Without such a gap
    the rank is unknown, and a direction that lowers F may hide in the rounding.
    """
    return jnp.max(errors) >= _LOST, jnp.max(jnp.where(errors < _LOST, errors, 0))
