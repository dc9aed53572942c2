"""How the peaks of a region move with x and with the data.

Each is followed by its *shoulder*, an iterate of the ascent whose barrier has not yet vanished. The
barrier makes the worst case smooth in x, also where it jumps between the vertices of a polytope.
Its quadratic model goes into the finite problem, and the shoulder takes one Newton step in each
round. Together that is an interior-point method for the saddle point in x and t.
"""

from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import staging
from ..._linalg.products import finite
from ..._linalg.trees import select
from .newton import Expansion, Iterate, System, force_of, row_multipliers, system_at
from .search import Landscape, Peaks

# Far from its centre, a shoulder's step is damped until it promises this many times what is there.
_TRUSTED = 4
# On a face of the set, the curvature is the barrier's alone, and rounding would swamp the motion. A
# shift of this power of the machine epsilon keeps the digits, and errs by about as little.
_SOFTENING = 0.4


class Models(NamedTuple):
    """For each peak, what the function at its shoulder lacks, as x moves by d from the `anchor`.

    That *rise* is `lift + level + slope d + |factor d|^2 / 2`, at the point `move + motion d` away.
    """

    picks: Array
    lift: Array  # what the barrier holds back
    level: Array
    slope: Array
    factor: Array
    move: Array
    motion: Array
    system: System  # for the derivatives of a solution
    gradient: Array  # in u, at the anchor
    mixed: Array  # its derivative in x
    in_x: Array  # the gradient
    summands: Array  # the size of those of the height

    def rise(self, offset: Array) -> Array:
        return self.lift + self.level + self.slope @ offset + self.curved(offset)

    def curved(self, offset: Array) -> Array:
        return jnp.sum((self.factor @ offset) ** 2, axis=1) / 2

    def silenced(self, is_kept: Array) -> "Models":
        names = "lift", "level", "slope", "factor", "move", "motion"
        kept: dict[str, Any] = {name: jnp.where(is_kept, getattr(self, name), 0) for name in names}
        return self._replace(**kept)


@staging.traced_once
def models_of(land: Landscape, columns: Any, peaks: Peaks, lifts: Array, shift: Array) -> Models:
    x, space, curve = land.x, land.space, land.curve
    used = x if columns is None else x[columns]
    whole = lambda used: used if columns is None else x.at[columns].set(used)

    def of_one(shoulder: Iterate, pick: Array, at: Expansion, lift: Array, is_top: Array) -> Models:
        def gradient(u: Array) -> Array:
            height = lambda used: curve.height(whole(used), space.point(u), pick)
            return curve.derivative(height, of_x=True)(used)

        u, peak, is_present = shoulder.u, at.height, jnp.isfinite(at.height)
        if curve.outline.has_slope:
            at = Expansion(*map(finite, land.derivatives(u, pick)))
            mixed, own = curve.derivative(lambda u: (gradient(u),) * 2, has_aux=True)(u)
        else:
            has_gradient = curve.function.order > 0 and not curve.function.is_on_host
            mixed, own = jnp.zeros((used.size, u.size), x.dtype), 0 * used
            own = gradient(u) if has_gradient else own
        least = float(jnp.finfo(x.dtype).eps) ** _SOFTENING * force_of(space, at.slope)
        systems = jax.vmap(partial(system_at, space, shoulder, at))(jnp.stack([shift, least]))
        system, soft = (jax.tree.map(itemgetter(k), systems) for k in (0, 1))
        mixed = finite(mixed)
        move = system.solve(system.residual, system.misfit)[0]
        motion = jax.vmap(lambda row: system.solve(row, 0 * system.misfit)[0], out_axes=1)(mixed)
        changes = jnp.concatenate([system.jacobian[: space.n_ineq] @ move, move, move])
        level = move @ system.curvature @ move + (shoulder.forces / shoulder.slacks) @ changes**2
        level, most = jnp.abs(level) / 2, _TRUSTED * (jnp.abs(peak - at.height) + lift)
        share = jnp.fmin(jnp.sqrt(most / level), 1)
        summands = jnp.abs(at.height) + jnp.abs(finite(own)) @ jnp.abs(used)
        rise = lift, share**2 * level, share * mixed @ move, system.factor(mixed.T)
        model = Models(pick, *rise, move, motion, soft, at.slope, mixed.T, own, summands)
        model = jax.tree.map(finite, model)
        return select(is_present, model.silenced(is_top), jax.tree.map(jnp.zeros_like, model))

    return jax.vmap(of_one)(peaks.shoulder, peaks.pick, peaks.at, lifts, peaks.uncertainty == 0)


def surprises(land: Landscape, shoulders: Iterate, models: Models, offset: Array) -> Array:
    """For each model, by how much the slope at its shoulder is not the one foreseen."""
    slopes = jax.vmap(land.slope)(shoulders.u, models.picks)[0]
    misses = finite(slopes) - models.gradient - models.mixed @ offset
    return jnp.max(jnp.abs(misses) * land.space.span[None, :], axis=1)


def overshoots(land: Landscape, shoulders: Iterate, models: Models, offset: Array) -> Array:
    """For each model, how far beyond the set it puts its peak, as a share of the span."""
    space, count = land.space, land.space.n_ineq

    def of_one(u: Array, jacobian: Array) -> Array:
        rows = space.rows(u)
        misses = jnp.concatenate([rows[:count], jnp.abs(rows[count:])])
        beyond = misses / jnp.max(jnp.abs(jacobian) * space.span[None, :], axis=1, initial=0)
        return jnp.nanmax(jnp.concatenate([beyond, (jnp.abs(u) - 1) / space.span]), initial=0)

    foreseen = shoulders.u + models.move + models.motion @ offset
    return jax.vmap(of_one)(foreseen, models.system.jacobian)


def moving_peaks(land: Landscape, shoulders: Iterate, models: Models) -> tuple[Array, Array]:
    """The shoulders' u and the outputs there, with the derivatives of the peaks'.

    Those of u hold to the first order, and so those of the outputs to the second.
    """
    space, count = land.space, land.space.n_ineq
    changed = lambda value: value - lax.stop_gradient(value)

    def of_one(shoulder: Iterate, model: Models) -> tuple[Array, Array]:
        multipliers, u, rows = row_multipliers(space, shoulder), shoulder.u, space.rows
        lagrangian = lambda u: land.height(u, model.picks) - multipliers @ rows(u)
        gradient = finite(land.curve.derivative(lagrangian, of_x=True)(u))
        move = model.system.solve(changed(gradient), changed(rows(u)))[0]
        change = rows(u + move) - lax.stop_gradient(rows(u))
        weights = shoulder.forces / shoulder.slacks
        held = weights @ jnp.concatenate([change[:count], move, move]) ** 2 / 2
        held += multipliers @ change + lax.stop_gradient(gradient) @ move
        return u + move, land.outputs(u + move) - model.picks * held

    return jax.vmap(of_one)(shoulders, models)
