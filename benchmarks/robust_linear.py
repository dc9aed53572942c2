"""Portfolios whose returns are linear in t, with the conic counterpart of each set for CVXPY."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import minimaxix as mx

SHORTEST = -0.2
# For each set within the cube: its constraints on t, and its support function in CVXPY.
SETS = {
    "box": ({}, lambda cp, u: cp.norm1(u)),
    "ball": ({"ineq": lambda t: t @ t - 1}, lambda cp, u: cp.norm2(u)),
    "budget": (
        {"ineq": lambda t: jnp.abs(t).sum() - 3},
        lambda cp, u: cp.sum_largest(cp.abs(u), 3),
    ),
}


def loss(weights, t, means, exposures):
    return 2 - means @ weights - t @ exposures @ weights


class Portfolio(NamedTuple):
    kind: str
    means: np.ndarray
    exposures: np.ndarray

    def solve(self, **options):
        size = len(self.means)
        band = mx.over(loss, -1, np.ones(size), **SETS[self.kind][0])
        limits = {"eq": lambda weights, *_: weights.sum() - 1, "bounds": (SHORTEST, None)}
        return mx.solve(band, np.full(size, 1 / size), args=self[1:], **limits, **options)

    def by_cvxpy(self):
        import cvxpy as cp

        weights = cp.Variable(len(self.means))
        worst = 2 - self.means @ weights + SETS[self.kind][1](cp, self.exposures @ weights)
        return cp.Problem(cp.Minimize(worst), [cp.sum(weights) == 1, weights >= SHORTEST]).solve(
            "CLARABEL"
        )


def portfolio(kind, size, seed):
    rng = np.random.default_rng([size, seed])
    exposures = (
        np.diag(rng.uniform(0.1, 0.5, size)) + 0.1 * rng.normal(size=(size, size)) / size**0.5
    )
    return Portfolio(kind, rng.uniform(1, 1.3, size), exposures * (0.3 if kind == "box" else 1))
