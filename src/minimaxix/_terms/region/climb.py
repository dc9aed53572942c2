"""From points of a set up to local maxima, side by side, by a primal-dual barrier method.

Its iterates stay in the box, but may leave the set a little. Only those within it count.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg import staging
from ..._linalg.products import finite
from ..._linalg.trees import select
from .newton import (
    Expansion,
    Iterate,
    System,
    force_of,
    row_jacobian,
    row_multipliers,
    stiffness,
    system_at,
)
from .space import Space

# Most ascents take 10 to 30 steps. One that gains nothing in so many is stuck.
_MOST_STEPS, _PATIENCE = 80, 12
# The first gap, as a share of what the slope could gain. A larger one would forget the start.
_FIRST_GAP = 0.05
# A step goes at most this share of the way to a limit, and these shares of that are tried.
_TO_BOUNDARY, _TRIALS = 0.99, (1, 0.4, 0.1, 0.01)
# The barrier falls at most by this factor in a step, and to this share of what curvature holds.
_QUICKEST, _CURVED = 0.02, 0.1
# A multiplier stays within this factor of the barrier over its slack, as in IPOPT.
_OFF_CENTRE = 1e6
# A shift falls by this factor after a whole step, and vanishes below this share of the stiffness.
_EASING, _NEGLIGIBLE = 0.1, 1e-4
_ROUNDINGS = 8
# In a round, the gap of a shoulder falls at most by this factor.
CENTRING = 0.1
# A shoulder whose gap is this many times more than fits the samples' error catches up at once.
_LAG = 100


class Aim(NamedTuple):
    """How far to climb, for each climber. Gaps are sums of slack times multiplier."""

    accuracy: Array  # the last gap
    base: Array  # a height; a peak far from it may have a gap of this share of their distance:
    share: Array
    shoulder_gap: Array  # at which to note the shoulder, unless the peak is far from the base
    shift: Array  # for the first step from a shoulder
    noise: Array  # of a height


class Climber(NamedTuple):
    iterate: Iterate
    shoulder: (
        Iterate  # a point within the set on the way up, from which to foresee the peak's motion
    )
    top: Array  # the highest u within the set so far
    at: Expansion  # its height, and the slope and the Hessian near it
    uncertainty: Array
    gap: Array  # that it had to reach
    shift: Array
    steps: Array
    idle: Array  # steps since its height last rose
    is_resumed: Array  # from an earlier shoulder, and not yet past its first step
    has_shoulder: Array
    is_done: Array


def first_iterate(space: Space, u: Array, slope: Array, gap: Array | float = np.inf) -> Iterate:
    """One with at most this gap."""
    slope, count = finite(slope), space.n_barriers
    gain = jnp.sum(jnp.abs(slope) * space.span) + force_of(space, slope)
    barrier = jnp.fmin(_FIRST_GAP * gain, gap) / count
    rows, jacobian = space.rows(u)[: space.n_ineq], row_jacobian(space, u)[: space.n_ineq]
    # No limit needs to press harder than the function does.
    lengths = jnp.sqrt(jnp.sum((jacobian * space.span[None, :]) ** 2, axis=1))
    room = barrier / gain * lengths + jnp.finfo(u.dtype).tiny ** 0.5
    slacks = jnp.concatenate([jnp.fmax(-rows, room), 1 + u, 1 - u])
    return Iterate(u, slacks, barrier / slacks, jnp.zeros(space.n_eq, u.dtype), barrier)


def is_within(space: Space, u: Array, jacobian: Array) -> Array:
    """Whether u meets the exact constraints; the equations to their rounding."""
    rows = space.written_rows(u)
    count = rows.size - space.n_eq
    sizes = space.rounding(u) + float(jnp.finfo(u.dtype).eps) * space.span
    allowed = _ROUNDINGS * jnp.abs(jacobian[space.n_ineq :]) @ sizes
    return jnp.all(rows[:count] <= 0) & jnp.all(jnp.abs(rows[count:]) <= allowed)


def climb(
    space: Space,
    height: Callable[[Array, Any], Array],
    expansion: Callable[[Array, Any, Expansion, Array], Expansion],
    data: Any,
    start: Climber,
    aim: Aim | None,
) -> Climber:
    """Without an `aim`, each stops at its first point within the set.

    `height(u, data)` is the function of one climber. `expansion` also gets the last one, and the
    step since.
    """

    def step(state: tuple[Climber, Array]) -> tuple[Climber, Array]:
        old, moves = state
        at = jax.vmap(expansion)(old.iterate.u, data, old.at, moves)
        plan = _planned(space, old, at)
        heights = jax.vmap(jax.vmap(height, (0, None)))(plan.trials, data)
        new = _moved(space, old, at, plan, heights, aim)
        return new, new.iterate.u - old.iterate.u

    is_due = lambda state: jnp.any(_is_climbing(state[0]))
    return staging.while_loop(is_due, step, (start, jnp.zeros_like(start.top)))[0]


def climber(iterate: Iterate, height: Array, is_resumed: Array, is_live: Array) -> Climber:
    u, zero, no = iterate.u, jnp.zeros_like(height), jnp.zeros_like(is_live)
    none = jnp.int32(0)
    at = Expansion(height, jnp.zeros_like(u), jnp.zeros((u.size, u.size), u.dtype))
    return Climber(iterate, iterate, u, at, zero, zero, zero, none, none, is_resumed, no, ~is_live)


def _is_climbing(at: Climber) -> Array:
    return ~at.is_done & (at.steps < _MOST_STEPS) & (at.idle < _PATIENCE)


class _Plan(NamedTuple):
    system: System
    step: Iterate  # Newton's, without the barrier
    length: Array  # the longest that the slacks allow
    trials: Array


def _for_each_climber(function: Callable[..., Any]) -> Callable[..., Any]:
    return staging.traced_once(lambda space, *each: jax.vmap(partial(function, space))(*each))


def _longest(values: Array, changes: Array) -> Array:
    return 1 / jnp.max(-changes / (_TO_BOUNDARY * values), initial=1)


@_for_each_climber
def _planned(space: Space, old: Climber, at: Expansion) -> _Plan:
    (u, slacks, forces, _, barrier), count = old.iterate, space.n_ineq
    at = Expansion(at.height, finite(at.slope), finite(at.hessian))
    system = system_at(space, old.iterate, at, old.shift)
    move, of_rows = system.solve(system.residual, system.misfit)
    of_ineq = (barrier - slacks[:count] * (forces[:count] + of_rows[:count])) / forces[:count]
    of_slacks = jnp.concatenate([of_ineq, move, -move])
    of_limits = ((barrier - forces * of_slacks) / slacks - forces)[count:]
    of_forces = jnp.concatenate([of_rows[:count], of_limits])
    length = _longest(slacks, of_slacks)
    shares = np.array(_TRIALS, u.dtype)[:, None]
    trials = u[None, :] + shares * (length * move)[None, :]
    if system.rows.size:  # a second-order correction bends the step along a curved boundary
        bend = space.rows(trials[0]) - system.rows - length * system.jacobian @ move
        trials += shares**2 * finite(system.solve(0 * u, bend)[0])[None, :]
    kept = (1 - _TO_BOUNDARY) / 2
    trials = jnp.clip(trials, (kept * (1 + u) - 1)[None, :], (1 - kept * (1 - u))[None, :])
    step = Iterate(move, of_slacks, of_forces, of_rows[count:], barrier)
    return _Plan(system, step, length, trials)


@_for_each_climber
def _moved(
    space: Space, old: Climber, at: Expansion, plan: _Plan, heights: Array, aim: Aim | None
) -> Climber:
    """The climber after the longest of its trials that raises the merit function."""
    (u, slacks, forces, of_eq, barrier), (system, step, length, trials) = old.iterate, plan
    count, total, eps = space.n_ineq, space.n_barriers, float(jnp.finfo(u.dtype).eps)
    is_undefined = jnp.isnan(at.height) | (at.height == jnp.inf)
    at = Expansion(at.height, finite(at.slope), finite(at.hessian))
    size, multipliers = stiffness(space, at), row_multipliers(space, old.iterate)
    penalties = 2 * jnp.abs(multipliers + row_multipliers(space, step))

    def merit(u: Array, height: Array, length: Array) -> tuple[Array, Array, Array]:
        rows = space.rows(u)
        own = jnp.maximum(slacks[:count] + length * step.slacks[:count], -rows[:count])
        misses = jnp.abs(rows + jnp.pad(own, (0, of_eq.size)))
        own = jnp.concatenate([own, jnp.maximum(jnp.concatenate([1 + u, 1 - u]), eps / 4)])
        value = height + barrier * jnp.sum(jnp.log(own / slacks)) - penalties @ misses
        return value, own, is_within(space, u, system.jacobian)

    # Entry 0 stays where it is.
    lengths = length * np.array([0, *_TRIALS], u.dtype)
    points, heights = jnp.concatenate([u[None], trials]), jnp.append(at.height, heights)
    merits, new_slacks, are_within = jax.vmap(merit)(points, heights, lengths)
    pressures = jnp.abs(at.slope) + jnp.abs(multipliers) @ jnp.abs(system.jacobian)
    rounding = _ROUNDINGS * (eps * jnp.abs(at.height) + pressures @ space.rounding(u))
    rounding += 0 if aim is None else aim.noise
    is_higher = (merits[1:] >= merits[0] - rounding) & (merits[1:] < jnp.inf)
    # Where the model is concave and true, a step needs no merit, as in linear programming.
    move, is_concave = trials[0] - u, system.shift == jnp.where(old.is_resumed, old.shift, 0)
    surprise = heights[1] - at.height - at.slope @ move - move @ at.hessian @ move / 2
    is_true = (jnp.abs(surprise) <= barrier + rounding) & are_within[1] & is_concave
    is_higher |= is_true & (np.arange(len(_TRIALS)) == 0)
    taken = jnp.where(jnp.any(is_higher), jnp.argmax(is_higher) + 1, 0)

    dual_length = _longest(forces, step.forces)
    slacks, forces = new_slacks[taken], forces + dual_length * finite(step.forces)
    forces = jnp.clip(forces, barrier / slacks / _OFF_CENTRE, barrier / slacks * _OFF_CENTRE)
    of_eq += dual_length * finite(step.of_eq)
    moved = Iterate(points[taken], slacks, forces, of_eq, barrier)

    # NaN within the set counts as infinitely high, so that it is reported.
    heights = jnp.where(are_within, jnp.where(jnp.isnan(heights), jnp.inf, heights), -jnp.inf)
    best = jnp.argmax(heights)
    top, height = select(
        heights[best] >= old.at.height, (points[best], heights[best]), (old.top, old.at.height)
    )
    curved = jnp.abs(step.u @ system.curvature @ step.u)
    # A shift that rejections have raised hides what the slope promises.
    curved += system.shift * jnp.sum((step.u / space.span) ** 2) * jnp.fmax(system.shift / size, 1)
    gap, unmade = slacks @ forces, 1 - jnp.minimum(lengths[taken], dual_length)
    least = total * jnp.max(pressures * space.rounding(u)) + jnp.finfo(u.dtype).tiny ** 0.25
    promise = curved + jnp.abs(at.slope @ step.u) + gap
    if aim is None:
        wanted, is_noted, is_done = least, old.has_shoulder, height > -jnp.inf
    else:
        distance = jnp.fmax(jnp.maximum(height - aim.base, 0), aim.base - height - 2 * promise)
        wanted = jnp.maximum(jnp.fmax(aim.accuracy, aim.share * distance), least)
        is_settled = (promise <= 4 * wanted + rounding) & are_within[taken]
        is_done = is_settled | (height == jnp.inf) | is_undefined
        is_centred = (unmade < 0.5) & (promise <= 4 * total * barrier)
        fitting = jnp.fmax(aim.shoulder_gap, CENTRING * distance) / total
        follows = old.is_resumed & (taken == 1) & is_concave & (barrier <= _LAG * fitting)
        is_noted = follows | (is_centred & (barrier <= fitting))
        is_noted = (is_noted | is_done) & are_within[taken]
    aimed = jnp.fmax(jnp.maximum(unmade**2, _QUICKEST) * gap, _CURVED * curved)
    barrier = jnp.maximum(jnp.fmin(aimed / total, barrier), wanted / total)

    eased = jnp.where(taken == 1, _EASING, 1) * jnp.where(is_concave, 0, system.shift)
    shift = jnp.where(eased < _NEGLIGIBLE * size, 0, eased)
    shift = jnp.where(taken == 0, jnp.maximum(system.shift / _EASING, _EASING * size), shift)
    # A shoulder's next step comes with one in x, so it aims less far.
    shoulder = moved._replace(barrier=jnp.maximum(unmade**2, CENTRING) * gap / total)
    new = Climber(
        iterate=moved._replace(barrier=barrier),
        shoulder=select(~old.has_shoulder & are_within[taken], shoulder, old.shoulder),
        top=top,
        at=at._replace(height=height),
        uncertainty=jnp.where(is_done, 0, jnp.nan_to_num(promise, nan=size)),
        gap=wanted + rounding,
        shift=shift,
        steps=old.steps + 1,
        idle=jnp.where(height - old.at.height <= wanted, old.idle + 1, 0),
        is_resumed=jnp.zeros_like(is_done),
        has_shoulder=old.has_shoulder | is_noted,
        is_done=is_done | (shift * eps > size),
    )
    return select(_is_climbing(old), new, old)


def brought_within(space: Space, points: Array) -> tuple[Array, Array]:
    """For points of the box, nearby ones of the set, and whether each was found."""
    if not space.n_ineq + space.n_eq:
        return points, jnp.ones(len(points), bool)
    return _brought_within(space, points)


@staging.traced_once
def _brought_within(space: Space, points: Array) -> tuple[Array, Array]:
    height = lambda u, origin: -jnp.sum((u - origin) ** 2) / 2

    def expansion(u: Array, origin: Array, *_: Any) -> Expansion:
        return Expansion(height(u, origin), origin - u, -jnp.eye(u.size, dtype=u.dtype))

    def start(u: Array) -> Climber:
        iterate, no = first_iterate(space, u, space.span), jnp.array(False)
        return climber(iterate, jnp.full((), -jnp.inf, u.dtype), no, space.is_sound)

    found = climb(space, height, expansion, points, jax.vmap(start)(points), None)
    return found.top, found.at.height > -jnp.inf
