"""The function has the last word: a look along the direction in which the model knows least.

The certificate's model is right only nearby. In a narrow valley it can be level while F falls
further on, often many decades away, as where two large parameters cancel. A step that far misses
the valley's floor, and F rises. The Lagrangian does not feel such a miss to first order, so its
fall is the *lead* that the driver then follows.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kkt.protocol import Factor, Move
from .._linalg import staging
from .._linalg.batches import replaced_if
from .._linalg.products import probe
from .._model.problem import Problem
from . import measures
from .measures import NEARBY, NOISE_ALLOWANCE, Measures, within_bounds
from .verdict import Assessment, no_leads

# The model fixes x to the root of tol at worst. From this power of tol on, it has left x open.
_OPEN = 0.25
# A shift brings K's eigenvalues together, so it takes this many iterations to part them.
_SHIFTED_ITERATIONS = 8
# Each length is this many times the last. The first is at most this share of the size of x.
_GROWTH, _FIRST_LENGTH = 6, 0.1
# The Lagrangian feels a miss of the floor to second order, which this share of F's rise pays for.
_MISS = 1e-3
# A ray ends once the Lagrangian has changed by this share of F.
_NOTABLE = 0.3
# A `while_loop` may run longer as x grows, and far enough away for ever. Its rays end here.
_LONGEST_WITH_LOOP = 10
# Rays are straight, or follow a power law, or follow it on from infinity with the other sign.
_STRAIGHT, _POWER_LAW, _BEYOND_INFINITY = _SHAPES = range(3)


class _Scan(NamedTuple):
    ray: Array  # each direction has two of each shape, one for each sign; -1 stands for x itself
    length: Array
    needed: Array  # the merit below which a trial is a lead
    leads: Array  # the one of the lowest merit, and the one of the lowest F
    records: Array  # that merit and that F
    evaluations: Array


def hidden_fall(
    problem: Problem, x: Array, z: Array, at: Measures, move: Move, sizes: Array
) -> Array:
    """The fall nearby along a slope that is held by a curvature which does not last.

    Beside the floor of a curved valley, the model curves along the valley, and on the floor it
    does not. The Lagrangian's third-order term over the model's move then rivals its energy.
    """
    length = jnp.max(jnp.abs(move.x) / sizes)
    change = jnp.where(length < NEARBY, within_bounds(problem, x, move.x), 0)
    ends = x[None, :] + np.array([[1], [-1]], x.dtype) * change[None, :]
    ahead, behind = staging.map_loop(problem.rows, ends)
    odd = jnp.sum(jnp.where(z == 0, 0, z * (ahead - behind)))
    cubic = jnp.abs(odd - jnp.sum((ends[0] - ends[1]) * at.residual))
    rounding = at.noise + jnp.sum(jnp.where(z == 0, 0, jnp.abs(z) * at.row_noise))
    return (jnp.minimum(cubic, move.energy) - NOISE_ALLOWANCE * rounding) * NEARBY / length


def find_leads(
    problem: Problem,
    point: Assessment,
    factor: Factor,
    at: Measures,
    row_scales: Array,
    is_wanted: Array,
    is_shifted: Array,
    is_thorough: Array,
    data: Array,
    softness: Array | float,
) -> tuple[Array, Array]:
    """Points from which F may go lower, or NaN, and the evaluations that they took to find.

    Two are the near ends of a valley along which x has run off. The next promises most, and may
    lie far away. The last is the safest, as F is lowest there.

    Args:
        problem: With the rows of `point`.
        point: With its improved multipliers.
        factor: Of the certificate's K.
        at: The measures at the point.
        row_scales: The sizes of the rows' terms.
        is_wanted: Whether to look at all.
        is_shifted: Whether K holds curvature that the problem lacks.
        is_thorough: Whether to look even if the model leaves nothing open.
        data: The size of the components without their terms in x.
        softness: Softened kinks raise the curvature by the inverse of this.
    """
    x, z, delta = point.x, point.multipliers, problem.tol * point.scale
    sizes = measures.sizes(problem, x, at.lengths(jnp.abs(at.value) + at.noise))
    most = jnp.where(is_wanted, jnp.where(is_shifted, _SHIFTED_ITERATIONS, 1), 0)

    def iterate(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Inverse iteration. `reach` is the move over which the model rises by delta."""
        force = jnp.sqrt(delta) * last[1] / sizes
        move = factor.solve(force, jnp.zeros(1, x.dtype), jnp.zeros_like(z))
        longest = jnp.max(jnp.abs(move.x) / sizes)
        return last[0] + 1, move.x / sizes / longest, longest * jnp.sqrt(delta / move.energy)

    first = jnp.int32(0), probe(x.size, x.dtype), jnp.zeros_like(delta)
    _, weakest, reach = staging.while_loop(lambda last: last[0] < most, iterate, first)
    # Far out along a valley, the least miss of the floor curves the model, and it seems closed.
    # For a square, this is the excess of its terms over their sum.
    excess = jnp.sqrt(softness * jnp.sum(at.curvature * x * x) / point.scale)
    has_run_off = excess * jnp.fmin(reach, problem.tol**0.5) > problem.tol**-_OPEN
    is_open = is_wanted & (is_thorough | is_shifted | has_run_off | (reach > problem.tol**_OPEN))
    # In a batch, all cases scan if one has to. A length of NaN ends each ray at once.
    length = jnp.where(is_open, jnp.fmin(jnp.maximum(reach, problem.eps), _FIRST_LENGTH), jnp.nan)
    # Several directions can be weak. Wrong units leave variables that F does not feel one by one.
    is_unfelt = (at.lengths(delta) > problem.tol**_OPEN * sizes) & is_open
    unfelt = jnp.where(is_unfelt, jnp.where(x < 0, -sizes, sizes), 0)

    def look(given: tuple[Array, Array]) -> tuple[Array, Array]:
        ends = _near_ends(problem, x, at, given[0], jnp.where(has_run_off, excess, 0), data)
        on_rays, evaluations = _scan(problem, point, at, row_scales, unfelt, *given)
        # A point that has not passed may yet shrink by itself.
        ends = ends.at[1].set(jnp.where(point.is_optimal, ends[1], jnp.nan))
        return jnp.concatenate([ends, on_rays]), evaluations

    return replaced_if(is_open, look, (weakest * sizes, length), (no_leads(x), jnp.int32(0)))


def _scan(
    problem: Problem,
    point: Assessment,
    at: Measures,
    row_scales: Array,
    unfelt: Array,
    weakest: Array,
    first: Array,
) -> tuple[Array, Array]:
    x, z, size = point.x, jnp.where(point.active, point.multipliers, 0), jnp.abs(point.value)
    delta, count = problem.tol * point.scale, problem.n_components
    longest = _LONGEST_WITH_LOOP if problem.uses("while") else 1 / problem.eps
    rays = 2 * len(_SHAPES)

    def merit(trial: Array, rows: Array, is_straight: Array) -> Array:
        """The most that the floor near `trial` is likely to lie above F."""
        weighted = lambda rows: jnp.sum(jnp.where(z == 0, 0, z * rows))
        change = jnp.maximum(weighted(rows - point.rows), -size - delta)
        rounding = weighted(jnp.sign(z) * (problem.eps * jnp.abs(rows) + problem.rounding(trial)))
        # Along a power law, the term of a variable that grows need not.
        extent = jnp.where(is_straight, jnp.abs(trial), jnp.minimum(jnp.abs(trial), jnp.abs(x)))
        rounding += problem.eps * jnp.sum(at.terms * extent)
        miss = _MISS * (jnp.max(rows[:count]) - point.value - change)
        if rows.size > count:
            _, c, h = problem.split(rows / row_scales)
            miss += size * jnp.max(jnp.concatenate([c, jnp.abs(h)]), initial=0)
        return change + NOISE_ALLOWANCE * rounding + jnp.maximum(miss, 0)

    def try_next(old: _Scan) -> _Scan:
        direction = jnp.where(old.ray < rays, weakest, unfelt)
        shape, sign = old.ray % rays // 2, (1 - 2 * (old.ray % 2)).astype(x.dtype)
        powers, signs_beyond = _power_law(x, direction)
        curved = x * jnp.exp(sign * powers * jnp.log1p(old.length))
        curved *= jnp.where(shape == _BEYOND_INFINITY, signs_beyond, 1)
        straight = x + sign * old.length * direction
        trial = problem.clip(jnp.where(shape == _STRAIGHT, straight, curved))
        is_here = old.ray < 0
        trial = jnp.where(is_here, x, trial)
        rows = problem.trial_rows(trial)
        found = merit(trial, rows, shape == _STRAIGHT)
        goes_on = (jnp.abs(found) < _NOTABLE * size + 2 * delta) & (old.length < longest)
        goes_on &= ~is_here
        scores = jnp.stack([found, jnp.max(rows[:count])])
        is_best = (found < old.needed) & (scores < old.records)
        # The point's own merit is its rounding. Half of that less is a lead too.
        needed = jnp.minimum(found / 2, found - at.noise) - problem.tol * size
        return _Scan(
            ray=jnp.where(goes_on, old.ray, old.ray + 1),
            length=jnp.where(goes_on, _GROWTH * old.length, first),
            needed=jnp.where(is_here, needed, old.needed),
            leads=jnp.where(is_best[:, None], trial, old.leads),
            records=jnp.where(is_best, scores, old.records),
            evaluations=old.evaluations + 1,
        )

    records, end = jnp.full(2, jnp.inf, x.dtype), jnp.where(jnp.any(unfelt != 0), 2 * rays, rays)
    start = _Scan(jnp.int32(-1), first, -records[0], no_leads(x)[:2], records, jnp.int32(0))
    last = staging.while_loop(lambda scan: scan.ray < end, try_next, start)
    boldest, safest = last.leads
    safest = jnp.where(jnp.all(safest == boldest), jnp.nan, safest)
    return jnp.stack([boldest, safest]), last.evaluations


def is_bloated(problem: Problem, at: Measures, data: Array) -> Array:
    """Whether terms have grown so far beyond the data that their rounding may hide the answer."""
    is_limiting = (at.noise > problem.tol * jnp.abs(at.value)) & (at.noise < _NOTABLE * data)
    return is_limiting & (at.noise / (problem.eps * data) * problem.tol**0.5 > 1)


def _near_ends(
    problem: Problem, x: Array, at: Measures, weakest: Array, excess: Array, data: Array
) -> Array:
    """Where terms have grown and cancel, x shrunk until they do not; with either sign, or NaN.

    No ray hits a floor so narrow, so these are tried without a look at F.
    """
    powers, signs_beyond = _power_law(x, weakest)
    near = jnp.where(excess > 0, x * excess ** -jnp.round(jnp.abs(powers)), jnp.nan)
    shrunk = x / (at.noise / (problem.eps * data))
    ends = signs_beyond * near, jnp.where(is_bloated(problem, at, data), shrunk, near)
    return jnp.stack([jnp.where(jnp.isnan(end), end, problem.clip(end)) for end in ends])


def _power_law(x: Array, direction: Array) -> tuple[Array, Array]:
    """The powers of the curve through x with this direction, and its signs beyond infinity."""
    powers = jnp.where(x == 0, 0, direction / x)
    powers /= jnp.max(jnp.abs(powers))
    return powers, 1 - 2 * (jnp.round(powers) % 2)
