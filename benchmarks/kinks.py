"""Objectives with kinks: beside Clarabel where they are lifted, and BFGS and Adam where not."""

from contextlib import suppress
from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import minimaxix as mx

from . import compositions, hard_kinks
from .smoothing import LEARNING_RATES, adam
from .tables import duration, fastest, print_table, timed, times

SEEDS, CASES = range(1000, 1040), 5
PLANTS = [(seed, *sizes) for sizes in [(6, 2, 2), (8, 3, 2)] for seed in range(1000, 1020)]
NETWORKS, UPDATES = 4, (2000, 100_000)


def cvar(scenarios, assets=30):
    rng = np.random.default_rng(0)
    shocks = rng.standard_t(5, (scenarios, assets)) + rng.normal(size=(scenarios, 1))
    returns, count = 0.01 * shocks + 0.001 * rng.random(assets), scenarios // 20
    risk = lambda w, returns: jax.lax.top_k(-returns @ w, count)[0].mean()
    limits = {"eq": lambda w, _: w.sum() - 1, "bounds": (0, None)}
    w, level = cp.Variable(assets), cp.Variable()
    objective = level + cp.sum(cp.pos(-returns @ w - level)) / count
    peer = cp.Problem(cp.Minimize(objective), [w >= 0, cp.sum(w) == 1])
    return partial(mx.solve, risk, np.full(assets, 1 / assets), **limits), (returns,), peer


def l1_fit(points, terms=10):
    rng = np.random.default_rng(0)
    basis = rng.normal(size=(points, terms))
    y = basis @ rng.normal(size=terms) + rng.standard_t(2, points)
    error = lambda c, basis, y: jnp.abs(basis @ c - y).sum()
    peer = cp.Problem(cp.Minimize(cp.norm1(basis @ cp.Variable(terms) - y)))
    return partial(mx.solve, error, np.zeros(terms)), (basis, y), peer


def print_speed():
    rows = []
    cases = [("CVaR, 30 assets", cvar, size) for size in (2000, 20_000)]
    for name, make, size in cases + [("L1 fit, 10 terms", l1_fit, n) for n in (10_000, 100_000)]:
        solve, data, peer = make(size)
        run = partial(solve, args=jax.device_put(data), compile=True)
        first = timed(run)[1]
        sol, seconds = fastest(run, budget=2)
        theirs = min((peer.solve("CLARABEL"), peer.solver_stats.solve_time)[1] for _ in range(2))
        assert sol.success
        cells = duration(seconds), duration(theirs), times(theirs / seconds)
        off = f"{abs(sol.value / peer.value - 1):.0e}"
        rows.append([name, size, int(sol.steps), *cells, off, duration(first - seconds)])
    header = ["problem", "rows", "steps", "ours", "Clarabel", "ratio", "F differs by", "compile"]
    print_table("Beside Clarabel", header, rows)


def print_agreement():
    results = []
    for seed in SEEDS:
        problem = compositions.composition(seed)
        fun, ineq = (f and partial(f, compositions.JAX) for f in (problem.fun, problem.ineq))
        for case in range(CASES):
            data = problem.draw(np.random.default_rng([seed, case]))
            sol = mx.solve(fun, np.zeros(problem.n), args=(data,), ineq=ineq, compile=False)
            with suppress(cp.SolverError):  # where the judge fails, there is nothing to compare
                off = abs(sol.value / compositions.by_cvxpy(problem, data) - 1)
                results.append((sol.success, off, sol.steps))
    success, off, steps = map(np.array, zip(*results, strict=True))
    counts = len(off), np.sum(success & (off <= 1e-6)), np.sum(success & (off > 1e-6))
    header = ["problems", "Clarabel solves", "we agree to 1e-6", "we succeed and differ"]
    row = [len(SEEDS) * CASES, *counts, f"{off.max():.0e}", f"{np.median(steps):.0f}"]
    header += ["largest difference", "median steps"]
    print_table("Generated convex problems, beside CVXPY", header, [row])


def print_feedback():
    systems = [hard_kinks.plant(*each) for each in PLANTS]
    gain = lambda system: np.zeros((system[1].shape[1], system[2].shape[0]))
    ours = np.array([mx.solve(hard_kinks.abscissa, gain(s), args=s).value for s in systems])
    rows = []
    for wolfe in (0.5, 0.9):
        lead = np.array([hard_kinks.abscissa_by_plain_bfgs(s, wolfe) for s in systems]) - ours
        rows.append([wolfe, len(ours), np.sum(lead >= 0), f"{np.median(lead):.2g}"])
    header = ["BFGS's Wolfe parameter", "plants", "ours at least as low", "by, in the median"]
    print_table("The spectral abscissa of static output feedback", header, rows)


def print_networks():
    rows, losses = [], hard_kinks.group_losses
    by_adam = jax.jit(partial(adam, losses))
    for seed in range(NETWORKS):
        start, data = jax.device_put(hard_kinks.grouped_data(seed))
        sol, seconds = fastest(partial(mx.solve, losses, start, args=data, compile=True), budget=0)
        cells = [f"{sol.value:.4f} in {duration(seconds)}"]
        for updates in UPDATES:
            runs = [timed(by_adam, start, data, rate, updates) for rate in LEARNING_RATES]
            least, seconds = map(min, zip(*runs, strict=True))
            cells.append(f"{least:.4f} in {duration(seconds)}")
        rows.append([seed, mx.Status(int(sol.status)).name, *cells])
    header = ["network", "our status", "ours", *(f"Adam, {count} updates" for count in UPDATES)]
    print_table("The worst group's loss of a ReLU network with 61 weights", header, rows)


def main():
    print_speed()
    print_agreement()
    print_feedback()
    print_networks()
