"""Further second-order corrections, which keep a long step within a curved valley.

The arc allows for the curvature of the rows to second order. In a narrow valley the higher orders
still spoil a long step. Each correction is a step of the chord method on the rows' remaining error,
and reuses the factorisation (Waechter and Biegler, 2006, section 2.4).

In a fit, a long step can change the height of the curve by decades, which the chord method cannot
undo. The amplitudes enter linearly, so scaling them undoes it exactly, as in variable projection
(Golub and Pereyra, 1973).

A valley can also lie within one row, as in a sum of squares. The row's value then does not say
where the floor is, but the error of its gradient points across the valley.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._kkt.protocol import System
from ..._linalg.stacks import join
from ..._linalg.trees import select
from ..._model.problem import Problem
from .newton import Direction, NewtonSystem
from .scaling import Scaled

# The chord method goes on while each change is at most this share of the last, or of the step.
_CONTRACTION = 0.5
# It ends after this many corrections, which leave a few thousandths of the error.
_MOST = 8


class Correction(NamedTuple):
    """What is added to a point on the arc."""

    move: Direction  # without duals
    change: Array  # the square of its distance from the last one
    number: Array


def no_correction(like: Direction) -> Correction:
    move = jax.tree.map(jnp.zeros_like, like._replace(duals=like.duals[:0]))
    return Correction(move, jnp.zeros((), like.x.dtype), jnp.int32(0))


def corrected(
    problem: Problem,
    system: System,
    newton: NewtonSystem,
    point: Scaled,
    old: Correction,
    step: Direction,
    trial: tuple[Array, Array],
    is_damped: Array,
) -> tuple[Correction, Array]:
    """The next correction of a `step` that led to an x and its rows, and whether to try it."""
    (x, rows), widths = trial, point.iterate.widths
    of_levels = jnp.full(rows.size - widths.size, step.levels[0]), widths * step.levels[-1]
    predicted = join(of_levels) - step.slacks[: rows.size]
    rises = jnp.pad(rows - point.estimate.rows - predicted, (0, point.slacks.size - rows.size))
    more = newton.correction(0.0, rises, jnp.zeros_like(step.x))._replace(duals=old.move.duals)
    square = lambda move: jnp.sum(newton.metric * move**2)
    last, change = jnp.where(old.number == 0, square(step.x), old.change), square(more.x)
    # Unless damping shows that the steps have been short, one cut is cheaper and safer.
    is_worthwhile = (change < _CONTRACTION**2 * last) & is_damped
    new = Correction(jax.tree.map(jnp.add, old.move, more), change, old.number + 1)
    if point.scales.is_amplitude is not None:
        amplitudes = jnp.where(point.scales.is_amplitude, x, 0)
        curve, error = problem.jacobian_product(x, amplitudes), rises[: rows.size]
        factor, helps = _rescaling(curve, error, newton.weights[: rows.size])
        other, change = factor * amplitudes, last
    else:
        other, helps = _to_floor(problem, system, newton, point, x, rows)
        helps &= (change := square(other)) < _CONTRACTION**2 * last
    move = old.move._replace(x=old.move.x + other)
    new = select(helps, Correction(move, change, new.number), new)
    is_worthwhile = (is_worthwhile | helps) & (old.number < _MOST)
    return select(is_worthwhile, new, no_correction(more)), is_worthwhile


def _to_floor(
    problem: Problem, system: System, newton: NewtonSystem, point: Scaled, x: Array, rows: Array
) -> tuple[Array, Array]:
    """Cauchy's step against the gradient's error, and whether it undoes most of the rows' rise."""
    seen = point.estimate
    predicted = seen.measures.residual + system.hessian_product(x - seen.x)
    error = problem.gradient(x, seen.multipliers) - predicted
    down = -error / newton.metric
    slope = -jnp.sum(error * down)
    length = slope / jnp.sum(down * system.hessian_product(down))
    rise = jnp.sum(jnp.abs(seen.multipliers * (rows - seen.rows)))
    return length * down, length * slope / 2 > _CONTRACTION * rise


def _rescaling(curve: Array, error: Array, weights: Array) -> tuple[Array, Array]:
    """The multiple of `curve` that best cancels `error`, and whether it cancels most of it."""
    overlap = jnp.sum(weights * curve * error)
    factor = -overlap / jnp.sum(weights * curve * curve)
    return factor, -factor * overlap > _CONTRACTION * jnp.sum(weights * error * error)
