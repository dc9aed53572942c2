"""Every pair of features, on problems whose optimum is known.

Each kind of function has variables of its own, over which its least maximum is exactly 1. In a
pair, one is multiplied by exp(s) and the other by exp(p - s). So both are active at the optimum,
which is exp(p / 2).
"""

from dataclasses import dataclass
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import minimaxix as mx
from tests.reading import task_of

P = 0.4
CORNERS = np.exp(2j * np.pi * np.arange(3) / 3) + 0.5
GRID = np.linspace(0, 1, 6001)
LINKS = 120


def line_error(y, t):
    """The best line misses t^2 by 1/8 on [0, 1]."""
    return 8 * (y[0] + y[1] * t - t**2)


def tilted(y, t):
    """Over the unit disc its largest value is the length of (1, y[0] - 1), plus a square."""
    return t[0] + (y[0] - 1) * t[1] + (y[1] - 1) ** 2 * (1 + t[0]) / 2


def circle(y):
    return y[0] + 1j * y[1] - CORNERS


def chain(y):
    return LINKS * jnp.diff(y, prepend=0.0, append=1.0)


def eigenvalues(y):
    """They meet at the optimum."""
    return jnp.linalg.eigvalsh(jnp.array([[1 + y[0], y[1]], [y[1], 1 - y[0]]]))


def nested(y, t):
    """Singular values of which the largest is that of `line_error`, or 1/2."""
    turn = jnp.array([[0.6, 0.8], [-0.8, 0.6]])
    return jnp.linalg.svd(turn @ jnp.diag(jnp.array([line_error(y, t), 0.5])), compute_uv=False)


@dataclass(frozen=True)
class Kind:
    fun: object
    n: int = 2
    is_band: bool = False
    is_box: bool = False
    is_region: bool = False

    def entry(self, key, exponent):
        exp = np.exp if self.is_box else jnp.exp
        fun = lambda x, *rest: exp(exponent(x["s"], rest[-1])) * self.fun(x[key], *rest[:-1])
        fun = mx.black_box(fun) if self.is_box else fun
        if self.is_region:
            return mx.over(fun, -1, np.ones(2), ineq=lambda t: t @ t - 1)
        return mx.over(fun, 0, 1) if self.is_band else fun


KINDS = {
    "traced": Kind(lambda y: 1 + (y - 1) ** 2),
    "complex": Kind(circle),
    "black box": Kind(lambda y: line_error(y, np.array([0, 0.5, 1])), is_box=True),
    "band": Kind(line_error, is_band=True),
    "region": Kind(tilted, is_region=True),
    "spectrum": Kind(eigenvalues),
    "kinks": Kind(lambda y: 1 + jnp.abs(y - 1).sum() + jnp.abs(y - 1).max()),
    "working set": Kind(lambda y: line_error(y, GRID)),
    "sparse": Kind(chain, LINKS - 1),
}
# One feature within another.
NESTED = {
    "complex black box": Kind(circle, is_box=True),
    "black box in a band": Kind(line_error, is_band=True, is_box=True),
    "complex band": Kind(lambda y, t: line_error(y, t) * jnp.exp(1j * t), is_band=True),
    "complex black box in a band": Kind(lambda y, t: 1j * line_error(y, t), 2, True, True),
    "spectrum in a band": Kind(nested, is_band=True),
    "kinks in a band": Kind(lambda y, t: jnp.abs(line_error(y, t)) + abs(y[1] - 1), is_band=True),
    "kinks in a working set": Kind(lambda y: jnp.abs(line_error(y, GRID)) + abs(y[1] - 1)),
    "black box in a region": Kind(tilted, is_box=True, is_region=True),
    "kinks in a region": Kind(lambda y, t: tilted(y, t) + abs(y[1] - 1), is_region=True),
    "sparse kinks": Kind(lambda y: jnp.abs(chain(y)).max(), LINKS - 1),
    "complex working set": Kind(lambda y: line_error(y, GRID) * np.exp(1j * GRID)),
    "spectra in a working set": Kind(lambda y: jax.vmap(nested, (None, 0))(y, GRID[::10])),
    "complex sparse": Kind(lambda y: 1j * chain(y), LINKS - 1),
    "working set in a band": Kind(lambda y, t: line_error(y, t) * GRID[::500], is_band=True),
}
PAIRS = [*combinations(KINDS, 2), ("band", "band"), *((name, "traced") for name in NESTED)]
# Beside a black box, eigenvalues that meet end with advice, which test_advice.py follows.
PAIRS[PAIRS.index(("black box", "spectrum"))] = "black box", "apart"
# Nor are kinks lifted there.
PAIRS[PAIRS.index(("black box", "kinks"))] = "black box", "off the kinks"
APART = {
    "apart": Kind(lambda y: eigenvalues([y[0], 1 + y[1] ** 2]) / 2),
    "off the kinks": Kind(lambda y: jnp.abs(1 + (y - 1) ** 2).sum() / 2),
}


def problem(first, second, p=P):
    a, b = ((KINDS | NESTED | APART)[name] for name in (first, second))
    return {
        "fun": [a.entry("a", lambda s, p: s), b.entry("b", lambda s, p: p - s)],
        "x0": {"a": np.full(a.n, 0.3), "b": np.full(b.n, 0.3), "s": np.array(0.0)},
        "args": (p,),
        "absolute": True,
    }


@pytest.mark.parametrize(
    ("first", "second"),
    [pytest.param(*pair, marks=[pytest.mark.slow] * (k % 6 > 0)) for k, pair in enumerate(PAIRS)],
)
def test_each_pair_is_solved_and_resumed(first, second):
    given = problem(first, second)
    sol = mx.solve(**given, compile=False)
    assert sol.success, sol.message
    assert_allclose(sol.value, np.exp(P / 2), rtol=1e-7)
    assert_allclose([np.abs(part).sum() for part in sol.multipliers.components], 0.5, atol=1e-3)
    for values, active in zip(sol.components, sol.active, strict=True):
        assert_allclose(np.abs(values).max(), sol.value, rtol=1e-6)
        assert active.shape == values.shape and active.any()
    again = mx.solve(**given, warm_start=sol, compile=False)
    assert again.success and again.steps <= sol.steps + 2
    assert_allclose(again.value, np.exp(P / 2), rtol=1e-7)


@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_each_pair_keeps_its_structure(first, second):
    model, names = task_of(**problem(first, second)).model, first + second
    if "black box" not in names:
        assert (model.structure is not None) == ("sparse" in names)
        assert bool(model.working_counts[0]) == ("working set" in names)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*list(KINDS)[1:], *NESTED])
def test_each_feature_under_jit_vmap_and_grad(name):
    value = lambda p: mx.solve(**problem(name, "traced", p)).value
    p = jnp.array([P, -1.0])
    if "black box" in name:
        assert_allclose(jax.jit(jax.vmap(value))(p), np.exp(p / 2), rtol=1e-7)
        with pytest.raises(TypeError, match="differences of whole"):
            jax.grad(value)(P)
        return
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(p)
    assert_allclose(values, np.exp(p / 2), rtol=1e-7)
    assert_allclose(slopes, np.exp(p / 2) / 2, rtol=1e-5)


@pytest.mark.parametrize("name", list(KINDS)[1:])
@pytest.mark.slow
def test_each_feature_from_several_starts(name):
    given = problem(name, "traced")
    starts = jax.tree.map(lambda x: np.stack([x, x + 0.2]), given.pop("x0"))
    found = mx.multistart(given.pop("fun"), starts, **given, compile=False).solutions
    assert found.success.all()
    assert_allclose(found.value, np.exp(P / 2), rtol=1e-7)


@dataclass(frozen=True, kw_only=True)
class Patient(mx.InteriorPoint):
    patience = 20


def long_chain(x):
    return jnp.diff(x, prepend=1.0, append=-1.0)


@pytest.mark.parametrize(
    ("options", "optimum"),
    [
        # x[0] has to fall to 1/2, or to the radius of a disc that holds x[:2].
        ({"ineq": mx.over(lambda x, t: x[0] * jnp.sin(t) - 0.5, 0, 3)}, 0.5),
        ({"ineq": mx.over(lambda x, t: x[0] * jnp.cos(t) + x[1] * jnp.sin(t) - 1, 0, 1.5)}, 0.2),
        ({"ineq": lambda x: jnp.linalg.eigvalsh(jnp.diag(x[:2])) - 0.75}, 0.25),
        ({"method": Patient()}, 2 / 20_001),
    ],
)
@pytest.mark.slow
def test_a_model_of_20_000_variables_stays_sparse(options, optimum, capsys):
    sol = mx.solve(long_chain, np.zeros(20_000), absolute=True, verbose=True, **options)
    jax.effects_barrier()
    assert sol.success and "banded" in capsys.readouterr().out
    assert_allclose(sol.value, optimum, rtol=1e-7)


def test_a_declared_bandwidth_takes_a_sum_beside_a_band():
    ineq = [lambda x: jnp.mean(x) + 0.01, mx.over(lambda x, t: x[0] * jnp.sin(t) - 0.5, 0, 3)]
    method = mx.InteriorPoint(bandwidth=1)
    sol = mx.solve(long_chain, np.zeros(300), absolute=True, ineq=ineq, method=method)
    assert sol.success, sol.message
    assert_allclose(sol.value, 0.5, rtol=1e-7)


@pytest.mark.parametrize(
    "other", [mx.over(line_error, 0, 1), lambda y: line_error(y, GRID[::3000])]
)
def test_the_advice_for_numpy_in_a_list_works(other):
    plain = lambda y: np.sin(y[0])
    with pytest.raises(TypeError, match=r"mx.black_box\(f\) in place of each"):
        mx.solve([other, plain], [0.3, 0.3], absolute=True)
    sol = mx.solve([other, mx.black_box(plain)], [0.3, 0.3], absolute=True)
    assert sol.success
    assert_allclose(sol.value, 1, rtol=1e-7)


def test_a_band_whose_variables_depend_on_t_keeps_them_all():
    band = mx.over(lambda x, t: jnp.interp(t, np.linspace(0, 1, 150), x) - t, 0, 1)
    assert task_of(band, np.zeros(150)).model.terms[0].columns is None


def test_a_working_set_of_inequalities_in_a_sparse_model_with_a_sum():
    """A broken line above a parabola, with the least sum of heights: the chords."""
    n, per_piece = 200, 100
    piece, share = np.divmod(np.arange((n - 1) * per_piece + 1), per_piece)
    piece[-1], share[-1] = n - 2, per_piece
    t, share = (piece + share / per_piece) / (n - 1), share / per_piece
    given = {"ineq": lambda x: t**2 - x[piece] * (1 - share) - x[piece + 1] * share}
    given |= {"fun": jnp.mean, "x0": np.ones(n), "eq": lambda x: jnp.sum(x[::2]) - 50}
    model, knots = task_of(**given).model, np.linspace(0, 1, n) ** 2
    assert model.structure is not None and model.working_counts[1]
    sol = mx.solve(**given)
    assert sol.success and sol.violation < 1e-8
    assert_allclose(sol.value, (50 + knots[1::2].sum()) / n, rtol=1e-7)


def test_a_special_function_as_the_target_of_a_band():
    error = lambda c, t: np.polyval(c, t) - scipy.special.j0(3 * t)
    calls = []
    counted = mx.black_box(lambda c, t: calls.append((*c, t)) or error(c, t))
    sol = mx.solve(mx.over(counted, 0, 1), np.zeros(4), absolute=True)
    # By Chebyshev's theorem, five extrema of one size that alternate in sign prove the optimum.
    at_peaks = error(np.asarray(sol.x), sol.worst[0].t)
    assert sol.success and len(at_peaks) == 5 and np.all(at_peaks[1:] * at_peaks[:-1] < 0)
    assert_allclose(np.abs(at_peaks), sol.value, rtol=1e-6)
    assert np.abs(error(np.asarray(sol.x), np.linspace(0, 1, 10**5))).max() <= sol.value * (
        1 + 1e-7
    )
    assert sol.evaluations.values == len(calls) == len(set(calls))


@pytest.mark.parametrize("limit", [100, 400, 900])
def test_an_error_within_a_band_keeps_the_best_point(limit):
    calls = []

    def simulator(y, t):
        calls.append(t)
        if len(calls) > limit:
            raise TimeoutError
        return line_error(y, t)

    with pytest.raises(TimeoutError) as stop:
        mx.solve(mx.over(mx.black_box(simulator), 0, 1), [1.0, 1.0], absolute=True)
    sol = stop.value.solution
    assert sol.status == mx.Status.STOPPED and len(calls) == limit + 1
    if limit > 100:  # the start has been searched
        assert_allclose(sol.value, np.abs(line_error(np.asarray(sol.x), GRID)).max(), rtol=1e-6)


@pytest.mark.slow
def test_the_point_moves_with_the_data_in_a_band_of_singular_values():
    def gains(x, t, p):
        matrix = jnp.array([[x[0] - p * t * t, t], [0.3, x[1] - jnp.sin(t)]])
        return jnp.linalg.svd(matrix, compute_uv=False)

    def results(p):
        sol = mx.solve(mx.over(gains, 0, 1), np.zeros(2), args=(p,), tol=1e-11)
        return jnp.append(sol.x, sol.value)

    differences = (results(1.501) - results(1.499)) / 0.002
    assert_allclose(jax.jacrev(results)(1.5), differences, atol=1e-5)
