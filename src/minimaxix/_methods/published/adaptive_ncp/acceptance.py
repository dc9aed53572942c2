"""The nonmonotone test that takes the place of a filter: what it remembers, and its update."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...common.line_search import Trial
from .newton import PrimalDual

LEAST_DELTA = 0.1  # a delta below 0, which (14) allows, would reward violation


class Verdict(NamedTuple):
    """A trial point, and the kinds of step that it would be (Remark 2.2)."""

    trial: Trial
    point: PrimalDual
    norm: Array  # of Phi_I
    is_phi_step: Array  # (10)
    is_theta_step: Array  # (11) and (12)

    @property
    def is_acceptable(self) -> Array:
        return self.is_phi_step | self.is_theta_step


class Acceptance(NamedTuple):
    delta: Array
    norms: Array  # the last few of Phi_I, newest first
    h_max: Array  # infinite until it is first set
    iota: Array
    was_phi_step: Array

    @classmethod
    def first(cls, norm: Array, memory: int, delta_bar: float) -> "Acceptance":
        one = jnp.ones_like(norm)
        delta, norms = jnp.minimum(one, delta_bar), jnp.full(memory, norm)
        return cls(delta, norms, jnp.inf * one, one, jnp.array(True))

    def updated(self, t: Array, verdict: Verdict, delta_bar: float) -> "Acceptance":
        """Step 4, after a step from the objective `t` to the verdict's point."""
        is_phi_step, last = verdict.is_phi_step, self.norms[0]
        change = jnp.fmin(jnp.abs((t - verdict.point.t) / (last**2 - verdict.norm**2)), delta_bar)
        lowered = jnp.where(verdict.is_theta_step, self.delta - change, self.delta)  # (14)
        delta = jnp.where(is_phi_step, lowered, self.delta + change)  # (13)
        norms = jnp.append(verdict.norm, self.norms[:-1])
        rate = jnp.fmin(jnp.max(norms) / jnp.max(self.norms), 1)
        return Acceptance(
            delta=jnp.clip(delta, LEAST_DELTA, delta_bar),
            norms=norms,
            h_max=jnp.where(is_phi_step & ~self.was_phi_step & (last > 0), last, self.h_max),
            iota=jnp.where(is_phi_step, rate, self.iota),
            was_phi_step=is_phi_step,
        )
