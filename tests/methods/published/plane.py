"""Problems in two variables as tables of coefficients, so that one compilation solves them all."""

from dataclasses import dataclass, field, replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import nnls

import minimaxix as mx

TERMS = ("one", "x", "y", "xx", "yy", "xy", "x4", "y4", "exp", "sin", "cos", "log")
COMPONENTS, CONSTRAINTS, MAX_STEPS = 6, 4, 400
NEVER = 1e-30  # a tolerance that leaves the end of a solve to the method

DEFAULTS = [mx.QPFree(), mx.GradientProjection(), mx.SubFeasible(), mx.AdaptiveNCP()]
BFGS = [kind(hessian="bfgs") for kind in (mx.QPFree, mx.SubFeasible, mx.AdaptiveNCP)]
PUBLISHED = [kind.as_published() for kind in (mx.QPFree, mx.GradientProjection, mx.SubFeasible)]


def label(method):
    variant = "-bfgs" * (method in BFGS) + "-published" * (method in PUBLISHED)
    return type(method).__name__ + variant


def terms(point, used):
    """The values of `TERMS`. An unused one sees zero, so that it cannot overflow."""
    x, y = (jnp.where(used, coordinate, 0) for coordinate in point)
    polynomial = [1 + 0 * x[0], x[1], y[2], x[3] ** 2, y[4] ** 2, x[5] * y[5], x[6] ** 4, y[7] ** 4]
    others = [jnp.exp(y[8] - x[8]), jnp.sin(x[9]), jnp.cos(y[10]), jnp.log(1 + x[11])]
    return jnp.stack(polynomial + others)


def fun(point, f, c):
    return f @ terms(point, jnp.any(f != 0, axis=0))


def ineq(point, f, c):
    return c[:, :6] @ terms(point, np.arange(len(TERMS)) < 6)[:6]


@dataclass(frozen=True)
class Plane:
    """Each row maps terms to coefficients; constraints take the first six terms only."""

    components: list
    optimum: float | None = None
    constraints: list = field(default_factory=list)
    lower: tuple = (-np.inf, -np.inf)
    upper: tuple = (np.inf, np.inf)

    def times(self, factor):
        components = [{term: factor * a for term, a in row.items()} for row in self.components]
        return replace(self, components=components, optimum=factor * self.optimum)

    def tables(self):
        """Spare rows are constants that never bind."""
        f = _table(self.components, COMPONENTS, -1e30)
        return f, _table(self.constraints, CONSTRAINTS, -1.0)

    def rows(self, points):
        """f and c at any array of points, by NumPy."""
        x, y = np.moveaxis(np.asarray(points) * np.float64(1), -1, 0)
        with np.errstate(all="ignore"):
            values = [x**0, x, y, x**2, y**2, x * y, x**4, y**4]
            values += [np.exp(y - x), np.sin(x), np.cos(y), np.log(1 + x)]
        named = dict(zip(TERMS, values, strict=True))
        row = lambda coefficients: sum(a * named[term] for term, a in coefficients.items())
        c = [row(r) for r in self.constraints] or [-(x**0)]
        return np.stack([row(r) for r in self.components], -1), np.stack(c, -1)

    def gradients(self, point):
        """Of f and c at one point, by the complex step, which is exact to rounding."""
        steps = np.asarray(point)[None, :] + 1e-40j * np.eye(2)
        return [part.imag.T / 1e-40 for part in self.rows(steps)]

    def is_solved(self, sol, tol=1e-4, unit=1.0):
        """Whether a solve claims success at a feasible point with the least F."""
        f, c = self.rows(sol.x)
        inside = np.all((self.lower <= sol.x) & (sol.x <= self.upper), axis=-1)
        near = np.abs(f.max(-1) - self.optimum) <= tol * max(unit, abs(self.optimum))
        return sol.success & inside & near & (c.max(-1) <= tol)


def _table(rows, count, spare):
    rows = rows + [{"one": spare}] * (count - len(rows))
    return np.array([[row.get(term, 0.0) for term in TERMS] for row in rows])


@cache
def _solver(method, batched):
    def solve(start, f, c, tol, bounds):
        options = {} if isinstance(method, mx.QPFree) else {"ineq": ineq, "bounds": bounds}
        options |= {"method": method, "tol": tol, "history": True, "max_steps": MAX_STEPS}
        return mx.solve(fun, start, args=(f, c), **options)

    return jax.jit(jax.vmap(solve, (0, None, None, None, None)) if batched else solve)


def solve(problem, start, method, dtype=np.float64, tol=None):
    """The solution in NumPy arrays. A matrix of starts goes through `vmap`."""
    tol = tol or method.default_tol(dtype)
    start, f, c, tol, *bounds = (
        np.asarray(a, dtype) for a in (start, *problem.tables(), tol, problem.lower, problem.upper)
    )
    return jax.device_get(_solver(method, start.ndim == 2)(start, f, c, tol, tuple(bounds)))


def solve_each(problem, starts, method, **options):
    """A batch of solutions, without the compilation that `vmap` would cost."""
    sols = (solve(problem, x, method, **options) for x in starts)
    return jax.tree.map(lambda *a: np.stack(a), *sols)


def random_problem(rng, constraints):
    """Four quadratics, of which only the first is convex for sure, in ellipses around zero."""

    def quadratic(least_curvature, constant):
        row = dict(zip(("x", "y", "xy"), rng.uniform(-1, 1, 3) * (3, 3, 0.5), strict=True))
        xx, yy = rng.uniform(least_curvature, 2, 2)
        return row | {"xx": xx, "yy": yy, "one": constant}

    components = [quadratic(least, rng.normal()) for least in (0.5, -1, -1, -1)]
    return Plane(
        components, None, [quadratic(0.5, -rng.uniform(0.5, 3)) for _ in range(constraints)]
    )


def stationarity(problem, x, margin):
    """The least norm of the Lagrangian's gradient, over the rows within `margin` of binding."""
    (f, c), (df, dc) = problem.rows(x), problem.gradients(x)
    df, dc = df[f >= f.max() - margin], dc[c >= -margin]
    total = np.r_[np.ones(len(df)), np.zeros(len(dc))]
    return nnls(np.vstack([np.vstack([df, dc]).T, total]), np.eye(3)[2])[1]


def random_starts(count, n=2):
    return np.random.default_rng(0).uniform(-3, 3, (count, n))


# The optima of CB2, CB3 and Madsen's problem are those of Luksan and Vlcek (2000).
_SHARED = [{"one": 8, "x": -4, "y": -4, "xx": 1, "yy": 1}, {"exp": 2}]
CB2 = Plane([{"xx": 1, "y4": 1}, *_SHARED], 1.9522245)
CB3 = Plane([{"x4": 1, "yy": 1}, *_SHARED], 2.0)
MADSEN = Plane([{"xx": 1, "yy": 1, "xy": 1}, {"sin": 1}, {"cos": 1}], 0.6164324)
MAXQ = Plane([{"xx": 1}, {"yy": 1}], 0.0)
# max(|x - 1|, |y + 2|) has no curvature, and four components meet at its minimum.
LINEAR = Plane(
    [{"x": s, "one": -s} for s in (1, -1)] + [{"y": s, "one": 2 * s} for s in (1, -1)], 0.0
)

# The distance from (2, 2) dominates in the unit disc, and is least at x = y = 1/sqrt(2).
DISC = {"xx": 1, "yy": 1, "one": -1}
CB2_IN_DISC = Plane(CB2.components, 2 * (2 - 0.5**0.5) ** 2, [DISC])
# Two half-planes cut the disc, and meet at the solution (0.5, 0.625).
CB2_IN_CORNER = Plane(
    CB2.components, 1.5**2 + 1.375**2, [DISC, {"x": 1, "one": -0.5}, {"y": 1, "one": -0.625}]
)
CB2_IN_BOX = Plane(CB2.components, 1.5**2 + 1.375**2, lower=(-1, -np.inf), upper=(0.5, 0.625))
# Jian's P11 for n = 2: both components and the constraint are active at (1/3, 1/3).
SHIFTED = {"xx": 1, "yy": 1, "xy": 1, "x": -2, "y": -2, "one": 1}
MAXQ_IN_ELLIPSE = Plane(MAXQ.components, 1 / 9, [SHIFTED])


def doubled(problem):
    return replace(problem, components=2 * problem.components, constraints=2 * problem.constraints)
