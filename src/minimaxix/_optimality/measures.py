"""The sizes at a point against which both the estimate and the certificate judge it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._kkt.protocol import Jacobian
from .._linalg import staging
from .._linalg.products import ratio
from .._linalg.stacks import join
from .._model.problem import Problem

# Each term of a function is taken to be rounded by this many machine epsilons.
ROUNDINGS = 1
# F may be off by its rounding both here and at the minimum.
NOISE_ALLOWANCE = 2
# Success speaks at least of the points within this share of each variable's size.
NEARBY = 0.25
# However large a constraint's terms, it holds to this many times `tol` in the user's units.
_LARGEST_ROW_SCALE = 10
# At a slack of this power of the smallest number, the square of a dual over it is still finite.
_SMALLEST_SLACK_EXPONENT = 0.4


class Measures(NamedTuple):
    """None of these changes with the units of x, and each scales with the units of its rows."""

    value: Array  # F
    noise: Array  # its rounding error; NaN if a row that counts has no value or no derivative
    gap: Array  # the duality gap of the rows
    slacks: Array  # of each row, beyond its own rounding for a constraint
    row_noise: Array  # the rounding error of each row
    residual: Array  # the gradient of the Lagrangian
    slopes: Array  # the sizes of the components' terms in it
    terms: Array  # and of all its terms
    curvature: Array  # the size of the diagonal of its Hessian
    variation: Array  # how much F varies as each variable moves by its size, or by 1 if less
    curved_noise: Array  # the part of the noise that curvature makes of the rounding of x

    def lengths(self, scale: Array) -> Array:
        """For each variable, a move that changes the Lagrangian by about `scale`, or less."""
        return scale / (self.terms + jnp.sqrt(self.curvature) * jnp.sqrt(scale))


@staging.traced_once
def measure(
    problem: Problem,
    x: Array,
    rows: Array,
    multipliers: Array,
    jacobian: Jacobian,
    curvature: Array,
    value: Array,
) -> Measures:
    """The measures at x, for `cleaned` multipliers and the value F."""
    count, eps = problem.n_components, ROUNDINGS * problem.eps
    grain, least = eps * jnp.abs(x), smallest_slack(problem)
    if problem.has_bounds or problem.has_roots:  # a variable that stands in for zero
        grain += jnp.where((jnp.abs(x) <= 2 * least) & (x != 0), least, 0)
    row_noise = eps * jnp.abs(rows) + jacobian.push_size(grain) + ROUNDINGS * problem.rounding(x)
    (f, c, h), weights = problem.split(rows), multipliers[:count]
    below, of_f = value - f, row_noise[:count]

    slopes = terms = jacobian.pull_size(jnp.pad(weights, (0, rows.size - count)))
    # A component without a derivative is harmless only well below the maximum.
    is_idle = jnp.isnan(of_f) & (below > jnp.sqrt(problem.tol) * jnp.abs(value))
    of_f = jnp.where(is_idle, 0, of_f)
    mean_noise, top_noise = jnp.sum(weights * of_f), jnp.max(of_f - below)
    gap, slacks = jnp.sum(weights * below), below
    if rows.size > count:
        terms = jacobian.pull_size(jnp.abs(multipliers))
        of_constraints = jnp.where(
            join([c < 0, h != h]) & jnp.isnan(row_noise[count:]), 0, row_noise[count:]
        )
        apart = jnp.maximum(jnp.abs(rows[count:]) - of_constraints, 0)
        gap += jnp.sum(jnp.abs(multipliers[count:]) * apart)
        slacks, of_f = join([below, apart]), join([of_f, of_constraints])

    curvature = jnp.where(jnp.isfinite(curvature), jnp.abs(curvature), 0)
    near = jnp.clip(jnp.abs(x), problem.typical, 1)
    variation = jnp.sum((slopes + curvature * near) * near)
    curved = jnp.sum(curvature * grain * grain)
    noise = jnp.maximum(mean_noise, top_noise) + curved
    residual = jacobian.pull(multipliers)
    return Measures(
        value, noise, gap, slacks, of_f, residual, slopes, terms, curvature, variation, curved
    )


@staging.traced_once
def cleaned(problem: Problem, multipliers: Array) -> Array:
    """Multipliers of the right signs, with weights that sum to 1."""
    weights, of_ineq, of_eq = problem.split(multipliers)
    weights = jnp.where(weights > 0, weights, 0)
    total = jnp.sum(weights)
    usable = (total > 0) & (total < jnp.inf)
    of_constraints = join([jnp.maximum(of_ineq, 0), of_eq]) / total
    of_constraints = jnp.where(jnp.isfinite(of_constraints), of_constraints, 0)
    return join([jnp.where(usable, weights / total, 1 / weights.size), of_constraints])


def sizes(problem: Problem, x: Array, lengths: Array) -> Array:
    """The size of each variable; near zero, the move that matters to F, if that is not long."""
    return jnp.maximum(jnp.abs(x), jnp.fmin(lengths, problem.typical))


def within_bounds(problem: Problem, x: Array, move: Array) -> Array:
    """`move`, less the entries that would cross a bound in either direction."""
    fits = lambda end: problem.clip(end) == end
    return jnp.where(fits(x + move) & fits(x - move), move, 0)


def tolerated_violations(problem: Problem, row_scales: Array) -> Array:
    return problem.tol * jnp.minimum(join(problem.split(row_scales)[1:]), _LARGEST_ROW_SCALE)


def infeasibility(problem: Problem, x: Array, rows: Array, at: Measures, tolerated: Array) -> Array:
    """The largest violation beyond rounding, as a share of its constraint's terms."""
    worst, count = jnp.zeros((), x.dtype), problem.n_components
    if rows.size > count:
        _, c, h = problem.split(rows)
        beyond = jnp.where(join([c > 0, h != 0]), at.slacks[count:], 0)
        worst = problem.tol * jnp.max(ratio(beyond, tolerated))
    if problem.has_bounds:
        worst = jnp.where(jnp.all(x == problem.clip(x)), worst, jnp.maximum(worst, 1))
    return worst


def distances_to_bounds(problem: Problem, x: Array, residual: Array) -> Array:
    """For each variable, how far a descent along `-residual` can go."""
    lower, upper = problem.bounds()
    return jnp.abs(x - jnp.where(residual > 0, lower, upper))


def rounding_of_zero(problem: Problem, noise: Array) -> Array:
    """How near to zero a fit can come. Its sums and its solves with K round for each variable."""
    return problem.n * noise


def smallest_slack(problem: Problem) -> float:
    """How near to a bound at zero a variable gets."""
    return float(jnp.finfo(problem.dtype).tiny) ** _SMALLEST_SLACK_EXPONENT
