"""Fits in raw units: 100 000 polynomials, nonlinear curves, and a sample beside the peers."""

from collections import Counter
from functools import partial
from types import SimpleNamespace

import numpy as np

import minimaxix as mx

from . import curves, raw_fits, valleys
from .peers import ipopt, slsqp
from .tables import print_table

SEED, PRECISIONS = 68113, (np.float64, np.float32)
# For each precision and family.
POLYNOMIALS, CURVES = 5000, 5000
# For each family, in float64. The twenty families make 100 000.
VALLEYS = 5000
# For each family. The peers build their derivatives anew for every fit.
SAMPLE = 5
# The peers' tolerances are absolute, so the comparison asks all for this relative accuracy only.
ACCURACY = 1e-3


def print_polynomials():
    rows, total = [], Counter()
    for dtype in PRECISIONS:
        for degree in raw_fits.DEGREES:
            draw = partial(raw_fits.draw, degree, dtype=dtype, count=POLYNOMIALS, seed=SEED)
            fits = [fit for kind in raw_fits.KINDS for fit in draw(kind)]
            total += (counts := raw_fits.tally(fits, *raw_fits.solve_all(fits)[:2]))
            rows.append([dtype.__name__, degree, *_cells(counts)])
    header = ["precision", "degree", "fits", "resolvable", "of those, solved", "false verdicts"]
    print_table("Polynomials in raw units", header, [*rows, ["all", "", *_cells(total)]])


def _cells(counts):
    resolvable = sum(count for (is_resolvable, _), count in counts.items() if is_resolvable)
    solved = f"{counts[True, 'solved'] / resolvable:.1%}"
    return counts.total(), resolvable, solved, counts[True, "false"] + counts[False, "false"]


def print_curves():
    rows, outcomes = [], ("solved", "other local minimum", "refused", "false")
    for name in curves.CURVES:
        for start in curves.STARTS:
            fits = [curves.draw(name, start, dtype, CURVES, SEED) for dtype in PRECISIONS]
            counts = sum((curves.tally(f, *curves.solve_all(f)[:2]) for f in fits), Counter())
            rows.append([name, start, counts.total(), *(counts[o] for o in outcomes)])
    print_table("Curves in raw units", ["curve", "start", "fits", *outcomes], rows)


def print_valleys():
    rows, total = [], Counter()
    for name in valleys.FAMILIES:
        cases = valleys.draw(name, VALLEYS, SEED)
        solutions = valleys.solve_all(name, cases)
        total += (counts := valleys.tally(cases, solutions))
        steps = f"{np.median(solutions.steps):.0f}"
        rows.append([name, counts.total(), *(counts[o] for o in valleys.OUTCOMES), steps])
    rows.append(["all", total.total(), *(total[o] for o in valleys.OUTCOMES), ""])
    print_table("Narrow valleys", ["family", "solves", *valleys.OUTCOMES, "median steps"], rows)


def _by_peer(peer, errors, fit):
    """As a careful user would, divide the errors by the size of the data."""
    size, nothing = np.abs(fit.y).max(), dict.fromkeys(("ineq", "eq", "bounds", "optimum"))
    problem = SimpleNamespace(fun=lambda x: errors(x) / size, x0=fit.x0, absolute=True, **nothing)
    result = peer.prepare(problem, tol=1e-10)(fit.x0)
    return result.x, mx.Status.CONVERGED if result.success else mx.Status.STALLED


def _polynomial_errors(fit):
    return lambda c: np.vander(fit.t, fit.x0.size) @ c - fit.y


def _curve_errors(fit):
    model = list(curves.CURVES.values())[fit.curve][0]
    return lambda x: fit.unit * model(x / fit.units, curves.U) - fit.y


def print_peers():
    sample = np.float64, SAMPLE, SEED
    polynomials = [raw_fits.draw(d, k, *sample) for d in raw_fits.DEGREES for k in raw_fits.KINDS]
    shapes = [curves.draw(n, s, *sample) for n in curves.CURVES for s in curves.STARTS]
    rows, outcomes = [], ("solved", "other local minimum", "refused", "false")
    for name, module, errors, families in [
        ("polynomials", raw_fits, _polynomial_errors, polynomials),
        ("curves", curves, _curve_errors, shapes),
    ]:
        fits = [fit for family in families for fit in family]
        ours = [pair for f in families for pair in zip(*module.solve_all(f)[:2], strict=True)]
        results = {"minimaxix": ours}
        for label, peer in {"SLSQP": slsqp, "IPOPT": ipopt}.items():
            results[label] = [_by_peer(peer, errors(fit), fit) for fit in fits]
        for label, found in results.items():
            pairs = zip(fits, found, strict=True)
            counts = Counter(module.outcome(fit, *result, ACCURACY) for fit, result in pairs)
            rows.append([name, label, len(fits), *(counts[o] for o in outcomes)])
    print_table("A sample beside the peers", ["family", "solver", "fits", *outcomes], rows)


def main():
    print_polynomials()
    print_curves()
    print_valleys()
    print_peers()
