"""Black boxes as simulators give them: with penalties, jumps, saturation and SI units.

Each has its optimum by construction. A bowl is convex, and no jump rises on the straight way to its
centre, so any other success is false. A fit's data is a curve plus alternating noise; any other
success is tested by linear programs, which share no code with us, at its rate and at nearby ones.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

import minimaxix as mx

from .raw_fits import ROUNDINGS, TOLERANCES
from .tables import print_table

SEED, SOLVES = 77023, 250
VARIABLES, COMPONENTS, POINTS = 3, 4, 33
U = np.linspace(0, 1, POINTS)
OUTCOMES = "solved", "other local minimum", "refused", "false"
NEARBY_RATES = 1, 0.999, 1.001, 0.99, 1.01


class Box(NamedTuple):
    simulate: Callable
    x0: np.ndarray
    optimum: float
    size: float  # of the terms that are rounded in F at the optimum
    least_nearby: Callable | None = None  # where there may be other local minima
    bounds: tuple[float, float] = (-np.inf, np.inf)
    absolute: bool = False


def bowl(rng, centre):
    """Convex quadratics, whose maximum is least at `centre`, and that maximum."""
    active = rng.integers(1, COMPONENTS + 1)
    slopes = rng.normal(size=(COMPONENTS, VARIABLES))
    slopes[:active] -= rng.dirichlet(np.full(active, 3)) @ slopes[:active]
    roots = rng.normal(size=(COMPONENTS, 2 * VARIABLES, VARIABLES)) / VARIABLES
    levels = 1 - rng.uniform(0.1, 1, COMPONENTS) * (np.arange(COMPONENTS) >= active)
    unit = 10 ** rng.uniform(-3, 3)
    rises = lambda d: slopes @ d + np.sum((roots @ d) ** 2, axis=1)
    return lambda x: unit * (levels + rises(x - centre)), unit


def beyond(rng, centre, x0, is_on_edge):
    """A test for a half-space that holds neither point. Its edge may pass through the start."""
    normal = rng.normal(size=VARIABLES) if rng.random() < 0.5 else rng.permutation(np.eye(3))[0]
    normal *= np.sign(normal @ (x0 - centre)) / np.linalg.norm(normal)
    if is_on_edge:
        return lambda x: normal @ (x - x0) > 0
    normal *= rng.choice([-1, 1])
    edge = max(normal @ x0, normal @ centre) + 10 ** rng.uniform(-2, 0)
    return lambda x: normal @ x > edge


def penalised(rng, is_on_edge):
    centre, x0 = rng.uniform(-3, 3, (2, VARIABLES))
    (fun, optimum), fails = bowl(rng, centre), beyond(rng, centre, x0, is_on_edge)
    penalty = np.full(COMPONENTS, fun(x0).max() * 10 ** rng.choice([1, 3, 6, 10, 20, 30.0]))
    return Box(lambda x: penalty if fails(x) else fun(x), x0, optimum, 0)


def jumping(rng):
    """Stairs that lead down to the centre, as a mesh or a table makes them, from round numbers."""
    x0, width = rng.integers(-3, 4, VARIABLES).astype(float), rng.choice([0.25, 0.5, 1])
    centre = width * (np.floor(rng.uniform(-3, 3, VARIABLES) / width) + rng.uniform(0.1, 0.9, 3))
    (fun, optimum), rounded = bowl(rng, centre), rng.choice([np.floor, np.ceil])
    heights = optimum * 10 ** rng.uniform(-4, 1, VARIABLES)
    stairs = lambda x: heights @ np.abs(rounded(x / width) - rounded(centre / width))
    return Box(lambda x: fun(x) + stairs(x), x0, optimum, 0)


def saturating(rng):
    """Densities in [0, 1] behind the projection of topology optimisation."""
    slope = rng.choice([8, 16, 32, 64])
    project = lambda x: (1 + np.tanh(slope * (x - 0.5)) / np.tanh(slope / 2)) / 2
    fun, optimum = bowl(rng, rng.uniform(0.02, 0.98, VARIABLES))
    x0 = rng.uniform(0.2, 0.8, VARIABLES)
    return Box(lambda x: fun(project(x)), x0, optimum, 0, bounds=(0, 1))


def fitted(rng, shape):
    """The fit of `a * shape(rate * t) + c`, to picoamperes or megapascals, over ms or minutes."""
    unit, t = 10 ** rng.uniform(-12, 6), U * 10 ** rng.uniform(-3, 2)
    a, rate, c = unit * rng.uniform(0.5, 2), rng.uniform(1, 6) / t[-1], unit * rng.uniform(0, 1)
    noise = unit * 10 ** rng.uniform(-5, -1.5)
    y = a * shape(rate * t) + c + noise * (-1) ** np.arange(POINTS)

    def errors(p):
        with np.errstate(all="ignore"):
            return p[0] * shape(p[1] * t) + p[2] - y

    least = lambda p: min(_best_line(shape(p[1] * factor * t), y) for factor in NEARBY_RATES)
    x0 = rng.uniform(0.5, 2, VARIABLES) * [1, 1, rng.integers(2)]
    return Box(errors, x0, noise, 2 * y.max(), least, absolute=True)


def _best_line(u, y):
    """The least largest error of a straight line through the points (u, y)."""
    basis = np.c_[(u - u.min()) / (np.ptp(u) or 1), np.ones(POINTS)]
    unit = np.abs(rest := y - basis @ np.linalg.lstsq(basis, y)[0]).max()
    rows = np.c_[np.r_[basis, -basis], -np.ones(2 * POINTS)]
    line = linprog([0, 0, 1], rows, np.r_[rest, -rest] / unit, bounds=(None, None)).x[:2]
    return np.abs(unit * basis @ line - rest).max()


FAMILIES = {
    "penalty": partial(penalised, is_on_edge=False),
    "penalty, from its edge": partial(penalised, is_on_edge=True),
    "jumps": jumping,
    "saturating variables": saturating,
    "decay in SI units": partial(fitted, shape=lambda s: np.exp(-s)),
    "saturating curve in SI units": partial(fitted, shape=lambda s: s / (1 + s)),
}


def draw(name, count, seed):
    family = list(FAMILIES).index(name)
    return [FAMILIES[name](np.random.default_rng([seed, family, i])) for i in range(count)]


def solve(box):
    return mx.solve(mx.black_box(box.simulate), box.x0, bounds=box.bounds, absolute=box.absolute)


def outcome(box, x, status):
    """One of `OUTCOMES`."""
    if status != mx.Status.CONVERGED:
        return "false" if status in (mx.Status.UNBOUNDED, mx.Status.INFEASIBLE) else "refused"
    dtype, x = x.dtype, np.asarray(x, float)
    values = box.simulate(x)
    value = np.max(np.abs(values) if box.absolute else values)
    accuracy = TOLERANCES * mx.QuasiNewton().default_tol(dtype)
    lowered = value * (1 - accuracy) - ROUNDINGS * float(np.finfo(dtype).eps) * box.size
    if lowered <= box.optimum:
        return "solved"
    is_local = box.least_nearby is not None and lowered <= box.least_nearby(x)
    return "other local minimum" if is_local else "false"


def tally(boxes):
    solutions = zip(boxes, map(solve, boxes), strict=True)
    return Counter(outcome(box, sol.x, sol.status) for box, sol in solutions)


def print_boxes(seed=SEED):
    rows = []
    for name in FAMILIES:
        counts = tally(draw(name, SOLVES, seed))
        rows.append([name, counts.total(), *(counts[kind] for kind in OUTCOMES)])
    print_table("Rough black boxes", ["family", "solves", *OUTCOMES], rows)
