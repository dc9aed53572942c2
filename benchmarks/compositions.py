"""Generated convex problems with kinks, written once for `jax.numpy` and once for CVXPY."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

JAX = SimpleNamespace(
    abs=jnp.abs,
    sum=jnp.sum,
    max=jnp.max,
    min=jnp.min,
    maximum=jnp.maximum,
    minimum=jnp.minimum,
    pos=jax.nn.relu,
    exp=jnp.exp,
    multiply=jnp.multiply,
    ptp=jnp.ptp,
    norm=lambda v, p=2, axis=None: jnp.linalg.norm(v, jnp.inf if p == "inf" else p, axis),
    sum_largest=lambda v, k: jax.lax.top_k(v, k)[0].sum(),
    sum_smallest=lambda v, k: jnp.sort(v)[:k].sum(),
    sum_squares=lambda v: jnp.sum(v**2),
    hstack=jnp.hstack,
    reshape=lambda v, shape, order: v.reshape(shape),
)

# Convex functions of an affine vector r, whose length is a multiple of 4, with weights w >= 0.
ATOMS = {
    "l1": lambda m, r, w: w @ m.abs(r),
    "l2": lambda m, r, w: m.norm(r),
    "largest size": lambda m, r, w: m.norm(r, "inf"),
    "max": lambda m, r, w: m.max(r),
    "min": lambda m, r, w: -m.min(r),
    "range": lambda m, r, w: m.ptp(r),
    "hinge": lambda m, r, w: m.sum(m.multiply(w, m.pos(r))),
    "shortfall": lambda m, r, w: -m.sum(m.minimum(r, w)) / len(w),
    "cvar": lambda m, r, w: m.sum_largest(r, len(w) // 4) / (len(w) // 4),
    "lowest": lambda m, r, w: -m.sum_smallest(r, 3) / 3,
    "groups": lambda m, r, w: m.sum(m.norm(m.reshape(r, (-1, 2), "C"), 2, axis=1)),
    "worst cases": lambda m, r, w: m.sum(m.max(m.reshape(r, (-1, 4), "C"), axis=1)) / len(w),
    "dead zone": lambda m, r, w: m.sum(m.pos(m.abs(r) - w)),
    "worst group": lambda m, r, w: m.max(m.sum(m.abs(m.reshape(r, (4, -1), "C")), axis=1)),
    "largest sizes": lambda m, r, w: m.sum_largest(m.abs(r), 3),
    "curved": lambda m, r, w: m.max(m.exp(r / 4) + m.multiply(w, r**2)),
    "squared sum": lambda m, r, w: m.sum(m.abs(r)) ** 2 / len(w),
}


class Composition(NamedTuple):
    """`fun` and `ineq` take the namespace, x and `data`."""

    fun: Callable
    ineq: Callable | None
    draw: Callable  # from a generator to `data`
    n: int
    description: str


def composition(seed):
    """One to three components, each a sum of up to three atoms; perhaps one as a constraint."""
    rng = np.random.default_rng([seed, 24])
    n, names = int(rng.choice([2, 4, 8, 20])), list(ATOMS)
    sums = [rng.choice(names, rng.integers(1, 4)) for _ in range(rng.choice([1, 1, 2, 3]))]
    limited = rng.choice(names[:3] + names[-7:]) if rng.random() < 0.5 else None
    lengths = [4 * int(rng.choice([1, 2, 5, 25])) for _ in range(1 + sum(map(len, sums)))]
    has_ridge = rng.random() < 0.5

    def draw(rng):
        def affine(m):
            offset = rng.normal(size=m) * rng.choice([0, 1, 1])
            return rng.normal(size=(m, n)), offset, rng.uniform(0.1, 1, m), 10 ** rng.uniform(-1, 1)

        return [affine(m) for m in lengths], rng.normal(size=n)

    def atom(m, name, x, part):
        matrix, offset, weights, price = part
        return price * ATOMS[name](m, matrix @ x + offset, weights)

    def fun(m, x, data):
        parts, miss = iter(data[0][1:]), x - data[1]
        rest = 1 + m.sum_squares(miss) if has_ridge else 1 + 10 * m.pos(m.norm(miss, "inf") - 1)
        return m.hstack([rest + sum(atom(m, a, x, next(parts)) for a in own) for own in sums])

    def ineq(m, x, data):
        """It holds with some room at a point that the objective does not favour."""
        level = atom(JAX, limited, -data[1], data[0][0]) + 0.1
        return atom(m, limited, x, data[0][0]) - (level if m is JAX else float(level))

    description = f"n={n}, {' | '.join(map(' + '.join, sums))}, limit {limited}"
    return Composition(fun, limited and ineq, draw, n, description)


def by_cvxpy(problem, data):
    """The optimum, from Clarabel at a tight tolerance."""
    import cvxpy as cp

    x = cp.Variable(problem.n)
    constraints = [problem.ineq(cp, x, data) <= 0] if problem.ineq else []
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-9)
    task = cp.Problem(cp.Minimize(cp.max(problem.fun(cp, x, data))), constraints)
    return task.solve("CLARABEL", **tolerances)
