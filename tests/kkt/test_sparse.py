"""Whole solves of sparse problems with nothing declared, on each kind of factorisation."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import linprog, minimize

import minimaxix as mx
from benchmarks.sparse_models import flattened, pendulum, shuffled_chain
from minimaxix._api.task import prepare
from minimaxix._kkt import choice, general
from minimaxix._kkt.fill import estimated_operations
from minimaxix._tracing.program import Layout
from minimaxix._tracing.sparsity import remembered

SIDE = 20
BUMP = np.exp(-20 * np.add.outer(*2 * [np.linspace(-0.4, 0.6, SIDE) ** 2]))


def task_of(fun, x, **options):
    return prepare(fun, Layout.of(x), np.dtype(float), **options)


def kind_of(fun, x, **options):
    task = task_of(fun, x, **options)
    return task.settings.method._system(task.model)[0]


def bending(u, *_):
    whole = jnp.pad(u, 1)
    return 4 * u - whole[:-2, 1:-1] - whole[2:, 1:-1] - whole[1:-1, :-2] - whole[1:-1, 2:]


def above(u, height):
    return height * BUMP - u


def plate(height=1.0, u=None, **options):
    u = np.zeros((SIDE, SIDE)) if u is None else u
    return mx.solve(bending, u, args=(height,), ineq=above, absolute=True, **options)


@pytest.fixture(scope="module")
def least_load():
    second = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
    rows, ones = sparse.kronsum(second, second), np.ones((SIDE**2, 1))
    matrix = sparse.block_array([[rows, -ones], [-rows, -ones]])
    bounds = [(low, None) for low in (*BUMP.ravel(), 0)]
    return linprog(np.eye(SIDE**2 + 1)[-1], matrix, np.zeros(2 * SIDE**2), bounds=bounds).fun


@pytest.fixture
def without_the_extra(monkeypatch):
    monkeypatch.setattr(general, "is_installed", lambda: False)


@pytest.mark.parametrize("library", ["LAPACK", "qdldl"])
def test_a_grid_matches_a_linear_program_and_names_its_system(
    library, least_load, capsys, monkeypatch
):
    if library == "qdldl":
        monkeypatch.setattr(general, "_BAND_SPEED", 0)
        monkeypatch.setattr(choice, "_structures", {})
        monkeypatch.setattr(
            choice, "remembered", lambda find, *key: remembered(find, *key, library)
        )
    sol = plate(verbose=True)
    jax.effects_barrier()
    assert sol.success
    assert_allclose(sol.value, least_load, rtol=1e-7)
    assert f"sparse, by {library}" in capsys.readouterr().out


def tension(u, target):
    return (u - target) ** 2 + (u - jnp.roll(u, 1, 0)) ** 2 + (u - jnp.roll(u, 1, 1)) ** 2


@pytest.mark.parametrize("side", [SIDE, pytest.param(32, marks=pytest.mark.slow)])
def test_a_grid_with_a_long_equality_is_solved_with_the_extra_as_without(side, monkeypatch):
    rng = np.random.default_rng(0)
    target, weights = rng.normal(size=(side, side)), 2 - rng.random((side, side))
    given = {"args": (target,), "eq": lambda u, _: jnp.sum(weights * u) - 5}
    assert kind_of(tension, 0 * target, **given) == "sparse"
    sol = mx.solve(tension, 0 * target, **given)
    monkeypatch.setattr(general, "is_installed", lambda: False)
    banded = mx.solve(tension, 0 * target, **given)
    assert sol.success and banded.success
    assert_allclose(sol.value, banded.value, rtol=1e-7)


@pytest.mark.parametrize(
    "corner",
    [[[1e-30, 0], [0, 1e-30]], [[1e-150, -1], [-1, 1e-150]], [[-0.5, 0], [0, -0.5]]],
    ids=["nearly singular", "no pivot", "negative"],
)
def test_long_rows_make_up_for_what_the_sparse_part_lacks(corner):
    chain = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(28, 28))
    inner, rng = sparse.block_diag([np.array(corner), chain], "csr"), np.random.default_rng(0)
    rows, right = rng.normal(size=(3, 30)) + 30 * np.eye(3, 30), rng.normal(size=30)
    plan, (i, j) = general.General(sparse.csr_array(inner != 0)), inner.nonzero()
    entries = jnp.zeros(plan.size).at[plan.positions(i, j)].set(inner.toarray()[i, j])
    factor = plan.factor(entries, jnp.zeros(30), rows)
    assert factor.is_valid
    exact = np.linalg.solve(inner + rows.T @ rows, right)
    assert_allclose(factor.solve(right), exact, atol=1e-6 * np.abs(exact).max())
    assert not plan.factor(entries, jnp.zeros(30).at[9].set(-50), rows / 30).is_valid


def test_the_choice_of_system():
    chain, x = lambda x: jnp.diff(x) ** 2, np.zeros(400)
    assert kind_of(chain, x[:100]) == "dense"
    assert kind_of(chain, x) == "banded"
    assert kind_of(lambda x: chain(x) + x[-1] * x[1:], x, eq=jnp.sum) == "banded"
    assert kind_of(lambda u: bending(u), x.reshape(SIDE, SIDE)) == "sparse"
    assert kind_of(lambda x: chain(x) + jnp.sum(x) ** 2, x) == "dense"


def test_a_pattern_is_found_again_exactly_when_what_it_read_has_changed():
    n, rng = 200, np.random.default_rng(0)
    fun = lambda x, order, matrix, scale: scale * (matrix @ x[order]) ** 2
    plan = lambda *args: task_of(fun, np.zeros(n), args=args).model.structure
    order, matrix = rng.permutation(n), np.eye(n) + np.eye(n, k=1)
    first = plan(order, matrix, np.zeros(n))
    assert plan(order.copy(), 2 * matrix, np.ones(n)) == first
    assert plan(order, matrix + np.eye(n, k=7), np.ones(n)) != first
    assert plan(order, matrix + 1, np.ones(n)) is None
    order[[0, 50]] = order[[50, 0]]  # the very same array, refilled
    assert plan(order, matrix, np.ones(n)) != first

    kinds = []

    def note(matrix, known=order):
        kinds.append(kind_of(lambda x, k: fun(x, known, matrix, k), np.zeros(n), args=(2,)))

    jax.make_jaxpr(lambda: note(matrix))()
    jax.make_jaxpr(note)(matrix)
    jax.make_jaxpr(lambda order: note(matrix, order))(order)
    assert kinds == ["banded", "dense", "dense"]


def test_a_large_dense_problem_is_refused_with_the_methods_that_take_it():
    with pytest.raises(ValueError, match=r"no sparse structure.*Smoothing.*QuasiNewton"):
        mx.solve(lambda x: (x - jnp.mean(x)) ** 2, np.zeros(50_000))


@pytest.mark.usefixtures("without_the_extra")
def test_without_the_extra_the_install_command_is_named_where_it_matters():
    assert kind_of(bending, np.zeros((SIDE, SIDE))) == "banded"
    with pytest.warns(UserWarning, match="pip install qdldl"):
        assert kind_of(bending, np.zeros((60, 60))) == "banded"
    parents = (np.arange(1, 40_000) - 1) // 2
    with pytest.raises(ValueError, match="pip install qdldl"):
        mx.solve(lambda x: x[1:] - x[parents], np.zeros(40_000))


@pytest.mark.usefixtures("without_the_extra")
def test_without_the_extra_a_grid_is_still_solved(least_load):
    sol = plate()
    assert sol.success
    assert_allclose(sol.value, least_load, rtol=1e-7)


@pytest.mark.slow
def test_a_shuffled_chain_above_the_dense_limit():
    problem = shuffled_chain(12_000)
    solve = jax.jit(lambda x0: mx.solve(problem.fun, x0, **problem.options))
    compiled = solve.lower(problem.x0).compile()
    sol = compiled(problem.x0)
    assert sol.success
    assert_allclose(sol.value, problem.optimum, rtol=1e-7)
    assert compiled.memory_analysis().temp_size_in_bytes < 4000 * 12_000


def steering(push):
    """Rest to rest over a distance d in the time T: the least peak force is 4 d / T^2."""
    steps = 60

    def dynamics(plan, distance):
        (place, speed), h = plan["x"].T, plan["T"] / steps
        moved = jnp.diff(place) - h * (speed[1:] + speed[:-1]) / 2
        ends = plan["x"][0], place[-1] - distance, speed[-1]
        return moved, jnp.diff(speed) - h * plan["u"], ends

    x0 = {"x": np.zeros((steps + 1, 2)), "u": np.zeros(steps), "T": 1.0}
    fun = lambda plan, _: (plan["u"], plan["T"])
    return mx.solve(
        fun, x0, args=(push,), eq=dynamics, ineq=lambda plan, _: 0.1 - plan["T"], absolute=True
    )


@pytest.mark.slow
def test_a_free_final_time_and_its_derivatives():
    # The peak force and the time are equal at the optimum, so both are the cube root of 4 d.
    results = lambda d: jnp.array([(sol := steering(d)).value, sol.x["T"]])
    slopes, found = jax.jit(jax.jacrev(lambda d: (results(d),) * 2, has_aux=True))(2.0)
    assert_allclose(found, 2, rtol=1e-7)
    assert_allclose(slopes, 1 / 3, rtol=1e-5)


@pytest.mark.slow
def test_the_general_factor_under_vmap_and_grad(least_load):
    # The problem is homogeneous in the height.
    heights = jnp.array([0.5, 1.0, 3.0])
    peak = lambda height: jnp.max(plate(height).components)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(peak)))(heights)
    assert_allclose(values, heights * least_load, rtol=1e-7)
    assert_allclose(slopes, least_load, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["banded", "sparse"])
def test_warm_starts_and_many_starts(kind, least_load, monkeypatch):
    monkeypatch.setattr(general, "is_installed", lambda: kind == "sparse")
    starts = np.random.default_rng(0).normal(size=(6, SIDE, SIDE))
    options = {"args": (1.0,), "ineq": above, "absolute": True}
    result = mx.multistart(bending, starts, batch_size=2, **options)
    assert result.solutions.success.all()
    assert_allclose(result.solutions.value, least_load, rtol=1e-7)
    warm = plate(1.001, warm_start=result.best)
    assert warm.success and warm.steps < result.solutions.steps.min()
    assert_allclose(warm.value, 1.001 * least_load, rtol=1e-7)


@pytest.mark.parametrize("shape", [(150,), (SIDE, SIDE)])
def test_a_saddle_is_left(shape):
    # Every gradient is zero at the start, where F is 1. At u = 1 or -1 it is 1/2.
    def fun(u):
        slopes = sum(jnp.sum(jnp.diff(u, axis=axis) ** 2) for axis in range(u.ndim))
        cells = (
            jnp.sum(jnp.diff(u, 2, axis=0)[..., 2:] ** 2 * u[2:][..., :-2] ** 2)
            if u.ndim > 1
            else 0
        )
        return jnp.mean((u**2 - 1) ** 2 + 1) / 2 + slopes + cells

    sol = mx.solve(fun, np.zeros(shape))
    assert sol.success
    assert_allclose(sol.value, 0.5, rtol=1e-7)


def test_a_sum_whose_reverse_derivative_is_nan():
    fun = lambda x: jnp.sum(x + jnp.where(x > 0, x**1.5, 0))
    sol = mx.solve(fun, -np.ones(200), bounds=(-2, 2))
    assert sol.success
    assert_allclose(sol.value, -400, rtol=1e-7)


@pytest.mark.parametrize("sides", [(4000,), (70, 70), (16, 16, 16), None], ids=str)
def test_the_cost_of_a_factor_is_foreseen(sides):
    graph = scipy.sparse.random_array((2000, 2000), density=2e-3, rng=0)
    if sides:
        graph = reduce(scipy.sparse.kronsum, (scipy.sparse.eye_array(k, k=1) for k in sides))
    coupling = (graph + graph.T + scipy.sparse.eye_array(graph.shape[0])).tocsr().astype(bool)
    assert 1 / 4 < estimated_operations(coupling) / general.General(coupling).operations < 4


def test_a_sparse_matrix_whose_factor_would_be_dense_is_refused():
    a, b = np.random.default_rng(0).integers(0, 30_000, (2, 120_000))
    with pytest.raises(ValueError, match="no sparse structure"):
        mx.solve(lambda x: x[a] - x[b], np.zeros(30_000))


def test_contradictory_equalities_on_a_chain_are_reported():
    eq = lambda x: jnp.append(jnp.diff(x) - 0.01, x[-1] - x[0])
    assert mx.solve(jnp.square, np.zeros(200), eq=eq).status == mx.Status.INFEASIBLE


def test_a_swing_up_is_a_local_minimum_for_slsqp_too():
    problem = flattened(pendulum(40))
    sol = mx.solve(problem.fun, problem.x0, **problem.options)
    rows = lambda z: jnp.concatenate([z[-1] - problem.fun(z[:-1]), z[-1] + problem.fun(z[:-1])])
    functions = {"ineq": rows, "eq": lambda z: problem.eq(z[:-1])}
    constraints = [
        {"type": kind, "fun": jax.jit(g), "jac": jax.jit(jax.jacfwd(g))}
        for kind, g in functions.items()
    ]
    start = np.append(sol.x, sol.value) + 1e-3
    found = minimize(lambda z: z[-1], start, constraints=constraints, method="SLSQP", tol=1e-11)
    assert sol.success and found.success
    assert_allclose(sol.value, found.fun, rtol=1e-6)


def test_the_steps_of_a_swing_up_barely_grow_with_its_intervals():
    problem = pendulum(1000, duration=2.0)
    sol = mx.solve(problem.fun, problem.x0, **problem.options)
    assert sol.success and sol.steps < 100


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_ill_conditioned_chain_has_no_false_success(dtype):
    # A cubic has the same third difference everywhere, and no curve with these ends has less.
    n = 150
    t = np.linspace(-1, 1, n)
    ends, cubic = np.array([0, 1, n - 2, n - 1]), (t**3).astype(dtype)
    options = {"eq": lambda u: (u - cubic)[ends], "absolute": True}
    sol = mx.solve(lambda u: jnp.diff(u, 3) / dtype(t[1] - t[0]) ** 3, 0 * cubic, **options)
    rounding = 16 * np.finfo(dtype).eps / (t[1] - t[0]) ** 3
    assert sol.success or dtype == np.float32
    assert not sol.success or abs(sol.value - 6) <= 1e-7 + rounding


def test_entries_that_a_function_is_applied_to_stay_in_the_pattern():
    n, k = 200, np.arange(199)
    raw, plain = (3 * np.eye(n) + entry * np.eye(n, k=1) for entry in (5, np.log(5)))
    residuals = lambda x: jnp.asarray(raw).at[k, k + 1].apply(jnp.log) @ x - np.sin(np.arange(n))
    sol = mx.solve(lambda x: jnp.sum(x**2), np.zeros(n), eq=residuals)
    assert sol.success
    # The multipliers answer for every entry of the Jacobian.
    np.testing.assert_allclose(plain.T @ sol.multipliers.eq, -2 * sol.x, atol=1e-6)
