"""The reference problems against published facts, and against SciPy's SLSQP."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

from minimaxix import problems

# name: n, m, inequalities, equalities, F(x0), published optimum
CLASSIC = {
    "cb2": (2, 3, 0, 0, 20, 1.9522245),
    "wf": (2, 3, 0, 0, 7.33870968, 0),
    "spiral": (2, 2, 0, 0, 0.124999921, 0),
    "evd52": (3, 6, 0, 0, 58, 3.5997193),
    "rosen_suzuki": (4, 4, 0, 0, 0, -44),
    "polak6": (4, 4, 0, 0, 12, -44),
    "pbc3": (3, 21, 0, 0, 0.25039711, 0.0042021427),
    "bard": (3, 15, 0, 0, 4.11, 0.050816327),
    "davidon2": (4, 20, 0, 0, 822.277757, 115.70644),
    "oet5": (4, 21, 0, 0, 9, 0.0026359735),
    "gamma": (4, 61, 0, 0, 0.112264931, 1.2041887e-7),
    "exp": (5, 21, 0, 0, 2.21828183, 0.00012237125),
    "transformer": (6, 11, 0, 0, 0.388132327, 0.19729063),
    "wong1": (7, 5, 0, 0, 714, 680.63006),
    "wong2": (10, 9, 0, 0, 753, 24.306209),
    "wong3": (20, 18, 0, 0, 901, 133.72828),
    "polak2": (10, 2, 0, 0, 91.844782, 54.598150),
    "watson": (20, 31, 0, 0, 1, 1.4743027e-8),
    "mad1": (2, 3, 1, 0, 6, -0.38965952),
    "mad2": (2, 3, 1, 0, 6, -0.33035714),
    "pentagon": (6, 3, 15, 0, -1.41421356, -1.8596187),
    "mad6": (7, 163, 6, 2, 0.220519865, 0.10183089),
    "wong3_linear": (20, 14, 4, 0, 901, 133.72828),
    "hs114": (10, 9, 4, 1, -827.857521, -1768.8070),
    "dembo3": (7, 13, 2, 0, 2478.554, 1227.2260),
    "kiwcresc": (2, 2, 0, 0, 4.25, 0),
    "polak1": (2, 2, 0, 0, 36.6898445, 2.7182818),
    "makela3": (20, 20, 0, 0, 400, 0),
    "goffin": (50, 50, 0, 0, 1225, 0),
    "maxquad": (10, 5, 0, 0, 5337.06643, -0.8414083),
    "oet1": (2, 501, 0, 0, 4, 0.5382431),
    "tfi1": (3, 1, 101, 0, 3, 5.3346872),
}

# Jian (2023), Tables 4.1 and 4.2 from P3 on: P, n, m, inequalities, violation at x0, final F
JIAN = [
    (3, 4, 4, 3, 10, -43.999996),
    (4, 7, 5, 4, 188, 680.630077),
    (5, 50, 3, 49, 0, 98.000671),
    (5, 50, 3, 49, 1, 98.000781),
    (6, 50, 2, 48, 0, -36.436048),
    (6, 50, 2, 48, 0.5, -36.436061),
    (7, 50, 2, 49, 0, -56.580049),
    (7, 50, 2, 49, 2, -56.580079),
    (8, 50, 3, 49, 0, 198.345882),
    (8, 50, 3, 49, 2, 198.345961),
    (9, 50, 2, 48, 0, 119.115732),
    (9, 50, 2, 48, 0.875, 119.115682),
    (10, 50, 2, 49, 0, 0.000006),
    (10, 50, 2, 49, 11, 0.000010),
    (5, 100, 3, 99, 23.75, 198.001766),
    (5, 150, 3, 149, 23.75, 298.001952),
    (5, 200, 3, 199, 23.75, 398.002627),
    (5, 300, 3, 299, 23.75, 598.004368),
    (6, 100, 2, 98, 0.5, -73.239238),
    (6, 150, 2, 148, 0.5, -110.042615),
    (6, 200, 2, 198, 0.5, -146.845472),
    (6, 300, 2, 298, 0.5, -220.451924),
    (7, 100, 2, 99, 107, -114.314785),
    (7, 150, 2, 149, 107, -172.049576),
    (7, 200, 2, 199, 107, -229.784348),
    (7, 300, 2, 299, 107, -345.253830),
    (9, 100, 2, 98, 0.875, 248.406681),
    (9, 150, 2, 148, 0.875, 377.697717),
    (9, 200, 2, 198, 0.875, 506.988534),
    (9, 300, 2, 298, 0.875, 765.573917),
    (10, 100, 2, 99, 74, 0.000007),
    (10, 150, 2, 149, 74, 0.000005),
    (10, 200, 2, 199, 74, 0.000012),
    (10, 300, 2, 299, 74, 0.000003),
    (11, 100, 100, 99, 0, 0.111111),
    (11, 150, 150, 149, 0, 0.111111),
    (11, 200, 200, 199, 0, 0.111111),
]


def evaluate(function, x):
    return np.zeros(0) if function is None else np.asarray(jax.jit(function)(x))


def value(problem, x):
    f = evaluate(problem.fun, np.asarray(x, float))
    return np.max(np.abs(f) if problem.absolute else f)


def functions(problem):
    return [f for f in (problem.fun, problem.ineq, problem.eq) if f is not None]


def slsqp_minimum(problem):
    """Minimise t over (x, t), with every component at most t."""

    def rows(z):
        f = problem.fun(z[:-1])
        parts = [z[-1] - f, z[-1] + f] if problem.absolute else [z[-1] - f]
        return jax.numpy.concatenate(parts + ([-problem.ineq(z[:-1])] if problem.ineq else []))

    def constraint(kind, function):
        both = jax.jit(lambda z: (function(z), jax.jacfwd(function)(z)))  # one compilation
        return {"type": kind, "fun": lambda z: both(z)[0], "jac": lambda z: both(z)[1]}

    constraints = [constraint("ineq", rows)]
    if problem.eq:
        constraints.append(constraint("eq", lambda z: problem.eq(z[:-1])))
    x = problem.x0
    for _ in range(3):  # SLSQP can break down with the rounding of BLAS; a restart mends that
        result = minimize(
            lambda z: z[-1],
            np.append(x, value(problem, x)),
            jac=lambda z: np.eye(z.size)[-1],
            method="SLSQP",
            bounds=problem.bounds and [*zip(*problem.bounds, strict=True), (None, None)],
            constraints=constraints,
            options={"ftol": 1e-12, "maxiter": 500},
        )
        x = result.x[:-1]
        if result.success:
            break
    return value(problem, x)


@pytest.mark.parametrize("name", CLASSIC)
def test_classic_problem_matches_its_source(name):
    *sizes, start_value, published = CLASSIC[name]
    p = problems.get(name)
    assert [p.x0.size, *(evaluate(f, p.x0).size for f in (p.fun, p.ineq, p.eq))] == sizes
    assert value(p, p.x0) == pytest.approx(start_value, rel=1e-8)
    assert p.optimum == pytest.approx(published, rel=1e-7, abs=2e-8)


def test_jian_rows_match_the_paper():
    for p, (number, *sizes, violation, reported) in zip(
        problems.cases("jian")[2:], JIAN, strict=True
    ):
        ineq = evaluate(p.ineq, p.x0)
        assert p.name == f"jian_p{number}"
        assert [p.x0.size, *jax.eval_shape(p.fun, p.x0).shape, ineq.size] == sizes
        assert max(ineq.max(), 0) == pytest.approx(violation)
        assert p.optimum == pytest.approx(reported, rel=2e-5, abs=2e-5)


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("han_p1", (1.13904, 0.89956)),
        ("han_p2", (1, 1)),
        ("han_p3", (0, 1, 2, -1)),
        ("han_p4", (-0.4533, 0.90659)),
        ("han_p4", (0.4533, -0.90659)),
        ("han_p5", (0.32826, 0, 0.13132)),
        ("gamma", (0.767097, 1.18408, 5.1995, 1.9311)),
    ],
)
def test_published_minimiser_attains_the_optimum(name, x):
    p = problems.get(name)
    assert value(p, x) == pytest.approx(p.optimum, abs=5e-5)  # x is printed to five digits


# Left out: problems that repeat another's functions, or on which SLSQP stops short.
LEFT_OUT = {"gamma", "ma_p9", "ma_p10", "han_p1", "han_p3", "han_p5", "jian_p1"}


@pytest.mark.parametrize("name", [name for name in problems.names() if name not in LEFT_OUT])
def test_slsqp_reaches_the_optimum(name):
    p = problems.get(name)
    assert slsqp_minimum(p) == pytest.approx(p.optimum, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("name", ["jian_p5", "jian_p7", "jian_p8", "jian_p11", "ma_p5"])
def test_closed_forms_hold_at_a_size_no_paper_runs(name):
    p = problems.get(name, 5)
    assert slsqp_minimum(p) == pytest.approx(p.optimum, rel=1e-7)


def test_a_size_without_a_verified_value_has_no_optimum():
    assert problems.get("jian_p6", 51).optimum is None


def test_groups_list_every_row():
    sizes = {group: [p.x0.size for p in problems.cases(group)] for group in ("han", "ma", "su")}
    assert sizes["han"] == [2, 2, 4, 2, 3, 3]
    assert sizes["ma"] == [50, 50, 50, 50, 200, 50, 50, 50, 50]
    assert sizes["su"] == [2, 3, 4, 5, 6, 7, 8, 3, 4, 5]
    assert [p.name for p in problems.cases("classic")] == list(CLASSIC)


def test_ma_starts_are_feasible():
    assert all(evaluate(p.ineq, p.x0).max() <= 0 for p in problems.cases("ma"))


@pytest.mark.parametrize(
    ("x64", "dtype"), [(True, "float64"), (True, "float32"), (False, "float32")]
)
def test_functions_return_vectors_in_the_precision_of_x(x64, dtype):
    for p in map(problems.get, problems.names()):
        assert p.x0.dtype == np.float64
        for function in functions(p):
            with jax.enable_x64(x64):
                out = jax.eval_shape(function, p.x0.astype(dtype))
            assert (out.ndim, out.dtype) == (1, dtype), p.name


def test_chained_problems_trace_to_the_same_length_at_any_size():
    for name in ("jian_p5", "jian_p6", "jian_p7", "jian_p9", "jian_p11", "su_p1"):
        small, large = problems.get(name, 10), problems.get(name, 1000)
        for function in functions(small):
            trace = jax.make_jaxpr(function)
            assert len(trace(small.x0).eqns) == len(trace(large.x0).eqns)


def test_import_creates_no_arrays_and_leaves_precision_alone():
    code = (
        "import jax; before = jax.config.jax_enable_x64; import minimaxix.problems;"
        "assert not jax.live_arrays() and jax.config.jax_enable_x64 == before"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_editing_a_start_does_not_change_the_next_copy():
    problems.get("cb2").x0[:] = 0
    assert problems.get("cb2").x0.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (("rosen-suzuki",), ValueError, "Did you mean 'rosen_suzuki'"),
        (("?",), ValueError, "Choose from cb2"),
        (("cb2", 5), ValueError, "fixed size of 2"),
        (("jian_p4", 5), ValueError, "fixed size of 7"),
        (("jian_p6", 2), ValueError, "at least 3"),
        (("jian_p7", 2.5), TypeError, "integer"),
    ],
)
def test_get_explains_a_bad_request(arguments, error, message):
    with pytest.raises(error, match=message):
        problems.get(*arguments)


def test_cases_explains_an_unknown_group():
    with pytest.raises(ValueError, match="han, jian, ma, su, classic"):
        problems.cases("all")
