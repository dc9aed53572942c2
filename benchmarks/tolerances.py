"""Worst cases over wide sets, beside conic counterparts and sampling; and the hard intervals."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import minimaxix as mx

from . import rationals, robust_designs, robust_linear
from .tables import duration, print_table, timed

SIZES, SAMPLES, FITS, PEAKS = (5, 15, 50), 1000, range(1000, 1050), 20


def status(sol):
    return mx.Status(int(sol.status)).name


def print_designs():
    rows = []
    for design in (robust_designs.ladder(), robust_designs.coating(), robust_designs.pulse()):
        solve = partial(mx.solve, x0=design.x0, absolute=True, **design.options)
        sol, seconds = timed(solve, design.band())
        t = design.samples(np.random.default_rng(0), SAMPLES)
        sampled, theirs = timed(
            solve, lambda x, d=design, t=t: jax.vmap(partial(d.response, jnp, x))(t)
        )
        ours = status(sol), f"{sol.value:.5f}", f"{design.worst_case(sol.x) / sol.value - 1:.0e}"
        cells = f"{sampled.value:.5f}", f"{design.worst_case(sampled.x):.5f}", duration(theirs)
        rows.append([design.name, *ours, duration(seconds), *cells])
    header = ["design", "status", "value", "the judge's is higher by", "first answer"]
    header += [f"on {SAMPLES} samples: value", "its true worst case", "first answer"]
    print_table("Nonlinear designs", header, rows)


def print_linear():
    rows = []
    for kind in robust_linear.SETS:
        for size in SIZES:
            problem = robust_linear.portfolio(kind, size, 1000)
            (sol, seconds), (best, theirs) = timed(problem.solve), timed(problem.by_cvxpy)
            cells = f"{abs(sol.value / best - 1):.0e}", duration(seconds), duration(theirs)
            rows.append([kind, size, status(sol), *cells])
    header = ["set", "dimensions", "status", "F differs by", "first answer", "CVXPY"]
    print_table("Robust linear problems", header, rows)


def print_intervals():
    fits = list(map(rationals.generated, FITS))
    pairs = [(fit.solve(compile=False), rationals.by_baryrat(fit)) for fit in fits]
    reached = sum(bool(sol.success & (sol.value <= 1.001 * best)) for sol, best in pairs)
    spiked = lambda c, t, at: (
        jnp.polyval(c, t) - jnp.sin(9 * t) - 0.1 / (1 + ((t - at) / 1e-5) ** 2)
    )
    solve = partial(mx.solve, mx.over(spiked, 0, 1), np.zeros(12), absolute=True, compile=False)
    sols = [solve(args=(at,)) for at in np.random.default_rng(1000).random(PEAKS)]
    found = sum(bool(sol.success & (sol.value > 0.049)) for sol in sols)
    rows = [
        ["Rational fits from zeros that reach baryrat's error", reached, len(fits)],
        ["Polynomial fits that find a peak of 1e-5 of the band's width", found, PEAKS],
    ]
    print_table("Hard intervals", ["", "count", "of"], rows)


def main():
    print_designs()
    print_linear()
    print_intervals()
