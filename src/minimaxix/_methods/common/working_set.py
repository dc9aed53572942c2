"""How Han, Ma and Jian see a maximum: as its largest row, the *leader*, under constraints.

Each other row of the objective must stay below the leader. So its column in the linear systems is
its gradient less the leader's, and the leader's multiplier is whatever makes the sum 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_ROUNDINGS = 8  # by which two copies of one gradient may differ, after scaling and whitening


class Ranking(NamedTuple):
    """The leader, and the distance of each one-sided row from being active."""

    leader: Array  # the first row that attains the maximum: l_k, and Han's j_k
    others: Array  # a mask of the other rows of the objective
    gaps: Array  # how far each row is from binding

    def within(self, radius: Array) -> Array:
        """The working set: all rows but the leader whose gap is at most `radius`."""
        return (self.gaps <= radius) & (jnp.arange(self.gaps.size) != self.leader)

    def columns(self, gradients: Array, shares: Array | None = None) -> Array:
        """Each gradient less its share of the leader's, which is all of it by default."""
        columns = gradients - self._shares(shares)[:, None] * gradients[self.leader][None, :]
        # A copy of the leader must give zero, and not a column of rounding errors.
        rounding = _ROUNDINGS * float(jnp.finfo(columns.dtype).eps) * jnp.abs(gradients)
        return jnp.where(jnp.abs(columns) <= rounding, 0, columns)

    def completed(self, multipliers: Array, shares: Array | None = None) -> Array:
        """The multipliers of those columns, and the leader's among them."""
        return multipliers.at[self.leader].set(1 - jnp.sum(self._shares(shares) * multipliers))

    def _shares(self, shares: Array | None) -> Array:
        return self.others.astype(self.gaps.dtype) if shares is None else shares


def rank_rows(values: Array, is_objective: Array, levels: Array | float = 0.0) -> Ranking:
    """The rows of the objective bind at their maximum, and the others at `levels`."""
    leader = jnp.argmax(jnp.where(is_objective, values, -jnp.inf))
    others = is_objective & (jnp.arange(values.size) != leader)
    return Ranking(leader, others, jnp.where(is_objective, values[leader], levels) - values)


def complementarity(ranking: Ranking, multipliers: Array, gaps: Array) -> tuple[Array, Array]:
    """omega + omega-bar^2 and v: Ma's (14) and (18), and Jian's (2.16) and the core of (2.19).

    The first is zero if the multipliers are non-negative and complementary. The second asks a row
    with a negative multiplier to fall, and any other to close its gap.
    """
    omega = jnp.sum(jnp.maximum(-multipliers, multipliers * gaps))
    omega_bar = jnp.maximum(-ranking.completed(multipliers)[ranking.leader], 0)
    targets = jnp.where(multipliers < 0, -1, gaps) + jnp.where(ranking.others, omega_bar, 0)
    return omega + omega_bar**2, targets
