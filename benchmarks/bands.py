"""Bands: filters against pm-remez, and approximations against baryrat and known constants."""

import baryrat
import jax
import jax.numpy as jnp
import numpy as np
import pm_remez

import minimaxix as mx

from . import operations
from .tables import duration, in_turns, least_times, print_table, times

TAPS = (31, 101, 201, 401)
PASSBAND = 0.2
# Each has its name, its function of (NumPy or JAX, t), its interval, and the known least error.
RATIONAL = [
    ("sqrt(t) on [0, 1]", lambda xp, t: xp.sqrt(t), (0.0, 1.0), "7.3657e-04"),
    ("log(t) on [0.01, 1]", lambda xp, t: xp.log(t), (0.01, 1.0), ""),
    ("arctan(t) on [0, 10]", lambda xp, t: xp.arctan(t), (0.0, 10.0), ""),
]
POLYNOMIAL = [
    (
        "1 / (t - 1.1) on [-1, 1]",
        lambda xp, t: 1 / (t - 1.1),
        (-1.0, 1.0),
        f"{(1.1 - 0.21**0.5) ** 20 / 0.21:.7e}",
    ),
    ("sqrt(1 + t) on [-1, 1]", lambda xp, t: xp.sqrt(1 + t), (-1.0, 1.0), ""),
]


def _true_ripple(taps, stopband):
    """From the taps alone, on a grid of two million frequencies and the edges of the bands."""
    edges, grid = np.array([PASSBAND, stopband]), np.fft.rfftfreq(2**22)
    at_edges = np.exp(-2j * np.pi * np.outer(edges, np.arange(len(taps)))) @ taps
    f, gain = np.r_[grid, edges], np.abs(np.r_[np.fft.rfft(taps, 2**22), at_edges])
    return max(np.abs(gain[f <= PASSBAND] - 1).max(), gain[f >= stopband].max())


def _filter(taps, solves):
    stopband, orders = PASSBAND + 4 / taps, np.arange(taps // 2 + 1)
    gain = lambda c, f: jnp.cos(2 * np.pi * f * orders) @ c
    bands = [mx.over(lambda c, f: gain(c, f) - 1, 0, PASSBAND), mx.over(gain, stopband, 0.5)]
    solve = jax.jit(lambda c: mx.solve(bands, c, absolute=True))
    first = least_times(solve, 0.0 * orders, calls=1)[1]
    remez = lambda: pm_remez.remez(taps, [0, PASSBAND, stopband, 0.5], [1, 0])
    (sol, seconds), (peer, peers_seconds) = in_turns(lambda: solve(0.0 * orders), remez)
    assert sol.success, sol
    solves[f"{taps} taps"] = operations.count(bands, [0.0 * orders], absolute=True), seconds
    designs = np.r_[sol.x[:0:-1] / 2, sol.x[0], sol.x[1:] / 2], np.array(peer.impulse_response)
    ripples = sol.value, *(_true_ripple(design, stopband) for design in designs)
    costs = duration(seconds), duration(peers_seconds), times(seconds / peers_seconds)
    return [taps, *(f"{r:.7e}" for r in ripples), int(sol.steps), *costs, duration(first - seconds)]


def _approximations(model, degrees, cases):
    """A row for each case. They share one compiled solver."""
    targets = [lambda t, case=case: case[1](jnp, t) for case in cases]

    @jax.jit
    def solve(index, interval):
        band = mx.over(lambda c, t: model(c, t) - jax.lax.switch(index, targets, t), *interval)
        return mx.solve(band, np.zeros(sum(degrees) + 1), absolute=True)

    def brasil(target, interval):
        settings = {"tol": 1e-8, "maxiter": 5000, "info": True}
        return baryrat.brasil(lambda t: target(np, t), interval, degrees, **settings)[1]

    for index, (name, target, interval, known) in enumerate(cases):
        sol, seconds, _ = least_times(solve, index, interval)
        peer, peers_seconds, _ = least_times(brasil, target, interval, calls=2)
        ours = f"{sol.value:.7e}" + ("" if sol.success else ", failed")
        theirs = f"{peer.error:.7e}" + ("" if peer.converged else ", failed")
        costs = duration(seconds), duration(peers_seconds), times(seconds / peers_seconds)
        yield [name, str(degrees), ours, theirs, known, *costs]


def main():
    header = ["taps", "sol.value", "our true ripple", "pm-remez's", "steps", "time", "pm-remez"]
    solves = {}
    rows = [_filter(taps, solves) for taps in TAPS]
    print_table("Low-pass filters", [*header, "ours / pm-remez", "compiling"], rows)
    operations.print_shares(solves)
    ratio = lambda c, t: jnp.polyval(c[:5], t) / (1 + t * jnp.polyval(c[5:], t))
    series = lambda c, t: jnp.cos(np.arange(21) * jnp.arccos(t)) @ c
    rows = [
        *_approximations(ratio, (4, 4), RATIONAL),
        *_approximations(series, (20, 0), POLYNOMIAL),
    ]
    header = ["function", "degrees", "sol.value", "baryrat's error", "known", "time", "baryrat"]
    print_table("Best approximations", [*header, "ours / baryrat"], rows)
