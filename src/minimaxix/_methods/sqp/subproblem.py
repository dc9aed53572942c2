"""The convex subproblem of a step, by Mehrotra's primal-dual interior-point method.

    minimise  t + penalty v + d'Bd / 2
    subject to  f + J d <= t,  c + A d <= v,  0 <= v,  lower <= d <= upper

The elastic variable v keeps it feasible, and the box, a trust region, keeps it bounded.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._host import Floats
from .curvature import Metric

_MOST_ITERATIONS = 60  # it takes 10 to 25 unless rounding stops it
_TO_THE_BOUNDARY = 0.995  # nearly the longest step, but slacks and duals must stay positive
_CENTRING_EXPONENT = 3  # Mehrotra's: the more the predictor gains, the less centring is needed
# The least first slack. Weights divide by it and are multiplied together, and must stay finite.
_LEAST_SPREAD = np.finfo(float).tiny ** 0.25
_INSIDE = 0.1  # the share of the box by which the first iterate keeps off its faces
# The duality gap may be this share of the decrease: close enough to tell which rows are active.
_ACCURACY = 1e-7
_STAGNATION = 1e-4  # once complementarity is this share of the wanted gap, the rest is rounding
_NEARNESSES = 1e-4, 1e-8  # shares of the box within which a step is tried on the bound itself
# Up to this order the primal system is cheap, and its QR factor is the more accurate.
_SMALL = 60
# A first working set has this many rows for each variable, and it doubles while rows are missed.
_ROWS_PER_VARIABLE, _FEWEST_ROWS, _MOST_ROWS = 4, 200, 400

Solver = Callable[[Floats, Floats, Floats], tuple[Floats, Floats, Floats]]


class Step(NamedTuple):
    """The solution of a subproblem.

    Attributes:
        d: The step.
        multipliers: One for each row.
        decrease: Of the linearised merit function, without the quadratic term.
        most: A bound from duality on the decrease of the whole model.
        violation: Of the linearised constraints after the step.
    """

    d: Floats
    multipliers: Floats
    decrease: float
    most: float
    violation: float


def merit(rows: Floats, count: int, penalty: float) -> float:
    """The exact penalty function of `count` components and then the one-sided constraints."""
    if not np.isfinite(rows).all():
        return np.inf
    return float(rows[:count].max() + penalty * rows[count:].max(initial=0))


def solve_subproblem(
    rows: Floats,
    jacobian: Floats,
    count: int,
    penalty: float,
    metric: Metric,
    box: tuple[Floats, Floats],
    negligible: float,
) -> Step:
    """`count` rows are components. A duality gap below `negligible` needs no more work."""
    is_component = np.arange(rows.size) < count
    weight = np.where(is_component, 1, penalty)
    rows = np.where(is_component, rows - rows[:count].max(), rows)
    levels = lambda r: np.where(is_component, r[:count].max(), r[count:].max(initial=0))
    reach = np.abs(jacobian) @ np.maximum(-box[0], box[1])
    within_reach = rows + reach >= levels(rows - reach)
    distance = np.where(
        within_reach, (levels(rows) - rows) / (reach + np.finfo(float).tiny), np.inf
    )
    size = int(np.clip(_ROWS_PER_VARIABLE * jacobian.shape[1], _FEWEST_ROWS, _MOST_ROWS))
    chosen = within_reach & _least(distance, size)
    chosen[np.argmax(rows[:count])] = True
    while True:
        scaled = (weight * rows)[chosen], weight[chosen, None] * jacobian[chosen]
        d, found, gap = _interior_point(*scaled, is_component[chosen], metric, box, negligible)
        after = rows + jacobian @ d
        excess = weight * (after - levels(np.where(chosen, after, -np.inf)))
        if not (excess > 0).any():
            break
        chosen |= (excess > 0) & _least(-excess, chosen.sum())
    multipliers = np.zeros(rows.size)
    multipliers[chosen] = found * weight[chosen]
    decrease = merit(rows, count, penalty) - merit(after, count, penalty)
    most = float(decrease - d @ metric.times(d) / 2 + gap)
    return Step(d, multipliers, decrease, max(most, 0), after[count:].max(initial=0))


def _least(values: Floats, count: int) -> np.ndarray:
    chosen = np.zeros(values.size, bool)
    chosen[np.argsort(values)[:count]] = True
    return chosen


def _interior_point(
    rows: Floats,
    jacobian: Floats,
    is_component: np.ndarray,
    metric: Metric,
    box: tuple[Floats, Floats],
    negligible: float,
) -> tuple[Floats, Floats, float]:
    """The step, the multipliers and the duality gap, with a penalty of 1."""
    given, (lower, upper), n = rows.size, box, jacobian.shape[1]
    # `ties` marks the level that each row lies under: t for a component, and v for a constraint.
    ties = np.column_stack([is_component, ~is_component]).astype(float)
    if is_component.all():
        ties = ties[:, :1]
    else:  # v >= 0 is one more row
        rows, jacobian = np.append(rows, 0), np.vstack([jacobian, np.zeros(n)])
        ties = np.vstack([ties, [0, 1]])
    m, width = rows.size, upper - lower
    levels = lambda r: np.where(ties > 0, r[:, None], -np.inf).max(axis=0)
    at_zero = levels(rows).sum()

    # The start is strictly feasible in the primal and the dual.
    margin = np.minimum(width / 2, _INSIDE * np.maximum(-lower, upper))
    d = np.clip(0, lower + margin, upper - margin)
    linear = rows + jacobian @ d
    spread = max((np.abs(jacobian) @ margin).max(), negligible, _LEAST_SPREAD)
    slack = np.concatenate([ties @ (levels(linear) + spread) - linear, d - lower, upper - d])
    weights = 1 / slack[:m] / (ties @ (1 / slack[:m] @ ties))
    slope = metric.times(d) + weights @ jacobian
    dual = np.concatenate([weights, np.maximum(slope, 0), np.maximum(-slope, 0)])
    dual[m:] += spread / max(m, n) / slack[m:]

    # The best point and the best lower bound may come from different iterations.
    best, value, found, floor = np.zeros(n), at_zero, weights, -np.inf
    for _ in range(_MOST_ITERATIONS):
        product, linear = metric.times(d), rows + jacobian @ d
        weights = dual[:m] / (ties @ (dual[:m] @ ties))
        slope, quadratic = product + weights @ jacobian, d @ product / 2
        if (new := levels(linear).sum() + quadratic) < value:
            best, value = d, new
        # By convexity the Lagrangian lies above its tangent, and so the model does.
        if (new := weights @ linear + quadratic + slope @ (np.where(slope > 0, *box) - d)) > floor:
            found, floor = weights, new
        wanted = max(_ACCURACY * (at_zero - value), negligible)
        if not (value - floor > wanted and slack @ dual > wanted * _STAGNATION):
            break
        residual = product + dual[:m] @ jacobian - dual[m : m + n] + dual[m + n :]
        direction = _newton(jacobian, ties, metric, slack, dual, residual)
        _, d_slack, d_dual = direction(-dual)
        length = _longest(slack, d_slack, dual, d_dual)
        predicted = (slack + length * d_slack) @ (dual + length * d_dual)
        centring = (predicted / (slack @ dual)) ** _CENTRING_EXPONENT
        target = centring * (slack @ dual) / slack.size - length * d_slack * d_dual
        move, d_slack, d_dual = direction(target / slack - dual)
        length = _TO_THE_BOUNDARY * _longest(slack, d_slack, dual, d_dual)
        d, slack, dual = d + length * move, slack + length * d_slack, dual + length * d_dual

    # Only the barrier keeps a variable from a bound that is active and all but reached.
    bound = np.where(metric.times(best) + found @ jacobian > 0, *box)
    for nearness in _NEARNESSES:
        d = np.where(np.abs(best - bound) < nearness * width, bound, np.clip(best, *box))
        if (new := levels(rows + jacobian @ d).sum() + d @ metric.times(d) / 2) <= value + wanted:
            return d, found[:given], max(new - floor, 0)
    return np.clip(best, *box), found[:given], max(value - floor, 0)


def _newton(
    jacobian: Floats, ties: Floats, metric: Metric, slack: Floats, dual: Floats, residual: Floats
) -> Callable[[Floats], tuple[Floats, Floats, Floats]]:
    """Newton's step for d, the slacks and the duals, given the duals' change at fixed slacks."""
    (m, n), w = jacobian.shape, dual / slack
    solve = _factor(jacobian, ties, metric, w[:m], w[m:].reshape(2, n).sum(0))

    def direction(shift: Floats) -> tuple[Floats, Floats, Floats]:
        right = shift[m : m + n] - shift[m + n :] - residual
        move, rise, of_rows = solve(right, dual[:m] @ ties - 1, shift[:m])
        d_slack = np.concatenate([ties @ rise - jacobian @ move, move, -move])
        return move, d_slack, np.concatenate([of_rows, (shift - w * d_slack)[m:]])

    return direction


def _longest(slack: Floats, d_slack: Floats, dual: Floats, d_dual: Floats) -> float:
    return 1 / max(1, (-d_slack / slack).max(), (-d_dual / dual).max())


def _factor(jacobian: Floats, ties: Floats, metric: Metric, w: Floats, diagonal: Floats) -> Solver:
    """A solver, for the right sides (a, b, shift), of the system in (d, t, y)

    (B + diagonal) d + J'y = a,   -ties' y = b,   y = shift + w (J d - ties t).
    """
    (m, n), groups = jacobian.shape, ties.shape[1]
    if n <= max(_SMALL, m + metric.values.size):
        rows = np.hstack([jacobian, -ties])
        stacked = np.zeros((m + 2 * n, n + groups), order="F")
        stacked[:m], stacked[m : m + n, :n] = np.sqrt(w)[:, None] * rows, metric.root()
        np.fill_diagonal(stacked[m + n :], np.sqrt(diagonal))
        packed, reflectors, *_ = lapack.dgeqrf(stacked, overwrite_a=True)
        upper, root = np.asfortranarray(packed[: n + groups]), np.sqrt(w)
        # Through Q the multipliers stay accurate, where w times a tiny slack would not be.
        basis = lapack.dorgqr(packed, reflectors)[0][:m]

        def primal(a: Floats, b: Floats, shift: Floats) -> tuple[Floats, Floats, Floats]:
            half = lapack.dtrtrs(upper, np.concatenate([a, b]), trans=1)[0] - (shift / root) @ basis
            z = lapack.dtrtrs(upper, half)[0]
            return z[:n], z[n:], shift + root * (basis @ half)

        return primal

    # Woodbury's identity. Rows are centred, or their common part would swamp their differences.
    means = (w[:, None] * ties / (w @ ties)).T @ jacobian
    excess, inverse = metric.values - metric.rest, 1 / (metric.rest + diagonal)
    low_rank = np.vstack([jacobian - ties @ means, (metric.axes * np.sqrt(np.abs(excess))).T])
    size, half = len(low_rank), low_rank * np.sqrt(inverse)
    small = np.zeros((size + groups, size + groups))
    small[:size, :size] = half @ half.T + np.diag(np.append(1 / w, np.where(excess < 0, -1, 1)))
    small[:m, size:], small[size:, :m] = ties, ties.T
    lu, pivots, _ = lapack.dgetrf(small)

    def dual(a: Floats, b: Floats, shift: Floats) -> tuple[Floats, Floats, Floats]:
        a = a + b @ means
        right = np.append(low_rank @ (inverse * a), -b)
        right[:m] += shift / w
        z = lapack.dgetrs(lu, pivots, right)[0]
        move = inverse * (a - z[:size] @ low_rank)
        return move, z[size:] + means @ move, z[:m]

    return dual
