"""Ordinary Python as `fun`, `ineq` and `eq`: calls, transformations, errors, and `compat`."""

import _thread
import math
import threading
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import minimaxix as mx
from minimaxix import Status
from minimaxix.compat import fgoalattain, fminimax

CORNERS = np.array([[0.0, 0], [2, 0], [1, 0.5]])  # the smallest circle has centre (1, 0)
X0 = np.array([3.0, 2.0])


def distances(x, shift=0.0):
    return np.sum((np.asarray(x)[None, :] - shift - CORNERS) ** 2, axis=1)


def slopes(x, shift=0.0):
    return 2 * (np.asarray(x)[None, :] - shift - CORNERS)


def both(x):
    return distances(x), slopes(x)


class Logged:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *args):
        self.points.append(tuple(np.asarray(x).ravel()))
        return self.function(x, *args)


@pytest.mark.parametrize("kind", ["differences", "function", "pair"])
def test_each_point_is_simulated_once_and_counted(kind):
    fun, jac = Logged(both if kind == "pair" else distances), Logged(slopes)
    box = mx.black_box(fun, jac={"differences": None, "function": jac, "pair": True}[kind])
    sol = mx.solve(box, X0)
    assert sol.success
    np.testing.assert_allclose(sol.x, [1, 0], atol=1e-3)
    np.testing.assert_array_equal(sol.components, distances(sol.x))
    np.testing.assert_array_equal(sol.active, [True, True, False])
    assert sol.evaluations.values == len(fun.points) == len(set(fun.points))
    assert sol.evaluations.jacobians == len((fun if kind == "pair" else jac).points)
    assert len(jac.points) == len(set(jac.points))


@pytest.mark.parametrize("x64", [True, False])
def test_no_call_leaves_the_bounds(x64):
    fun, lower, upper = Logged(distances), np.array([1.1, 0.3]), np.array([3.0, 0.3 + 1e-6])
    with jax.enable_x64(x64):
        sol = mx.solve(mx.black_box(fun), [5.0, -1.0], bounds=(lower, upper))
    assert sol.success
    assert float(sol.value) == pytest.approx(1.3, rel=1e-5)
    assert all(np.all((lower <= x) & (x <= upper)) for x in np.array(fun.points))
    assert float(sol.multipliers.lower[0]) == pytest.approx(2.2, rel=1e-4)


def test_beside_jax_functions_only_the_black_box_is_differenced(capsys):
    exact, rough = Logged(lambda x: (x[0] - 2.0, np.array([1.0, 0]))), Logged(distances)
    sol = mx.solve(
        [lambda x: jnp.sum(x) - 9, mx.black_box(rough)],
        X0,
        ineq=[mx.black_box(exact, jac=True), lambda x: 1 - x[1]],
        history=True,
        verbose=True,
    )
    assert sol.success
    assert sol.value == pytest.approx(2, abs=1e-7)
    assert sol.multipliers.ineq[1] == pytest.approx(2, abs=1e-5)
    assert len(exact.points) < len(rough.points) == sol.evaluations.values
    assert sol.history.value[sol.steps] == sol.value
    jax.effects_barrier()
    assert len(capsys.readouterr().out.splitlines()) == sol.steps + 2


def test_pytrees_and_any_args():
    data = {"matrix": sparse.identity(2, format="csr"), "label": "a"}

    def fun(p, given):
        assert given is data
        assert type(p["a"]) is np.ndarray
        apart = p["a"] - 1
        values = {"u": apart @ (given["matrix"] @ apart) + math.cosh(p["b"])}
        p["a"][:] = np.nan  # a copy
        return values, {"a": 2 * apart, "b": math.sinh(p["b"])}

    sol = mx.solve(mx.black_box(fun, jac=True), {"a": np.zeros(2), "b": 1.0}, args=(data,))
    assert sol.success
    assert sol.components["u"] == pytest.approx(1, abs=1e-7)


def test_jit_vmap_and_multistart():
    fun = Logged(distances)
    box, shifts = mx.black_box(fun), np.array([0.0, 5.0])
    solve = lambda shift: mx.solve(box, X0, args=(shift,))
    for transformed in (jax.vmap(solve), *[jax.jit(jax.vmap(solve))] * 2):
        fun.points.clear()
        sols = transformed(shifts)
        np.testing.assert_allclose(sols.x, [[1, 0], [6, 5]], atol=1e-3)
        assert sols.evaluations.values.sum() == len(fun.points)
    fun.points.clear()
    sols = mx.multistart(box, np.array([X0, -X0, 2 * X0])).solutions
    assert sols.success.all()
    assert sols.evaluations.values.sum() == len(fun.points) == len(set(fun.points))


def test_derivatives_of_the_solution_are_refused():
    value = lambda shift: mx.solve(mx.black_box(distances), X0, args=(shift,)).value
    for function in (value, jax.jit(value)):
        with pytest.raises(TypeError, match="needs second derivatives"):
            jax.grad(function)(1.0)
    with pytest.raises(TypeError, match="closes over a traced value"):
        jax.grad(lambda a: mx.solve(mx.black_box(lambda x: a * x), X0).value)(1.0)


def test_callbacks_without_second_derivatives_take_quasi_newton():
    call = lambda f, shape, x: jax.pure_callback(f, jax.ShapeDtypeStruct(shape, x.dtype), x)
    bare = lambda x: call(distances, (3,), x)
    adjoint = jax.custom_vjp(bare)
    adjoint.defvjp(lambda x: (bare(x), x), lambda x, g: (g @ call(slopes, (3, 2), x),))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mx.InteriorPoint, "init", None)
        for fun in (bare, adjoint):
            sol = mx.solve(fun, X0)
            assert sol.success
            assert sol.value == pytest.approx(1, abs=1e-7)


def test_an_operation_without_derivatives_takes_quasi_newton():
    """The eigenvalues are 1 + x and 3 - x."""
    fun = lambda x: jnp.linalg.eigvals(jnp.array([[1 + x, 1], [0, 3 - x]])).real
    sol = mx.solve(lambda x: jnp.sum(fun(x) ** 2), 0.0)
    assert sol.success
    assert sol.value == pytest.approx(8, abs=1e-6)


def test_nan_rejects_a_step():
    """The first trial point fails, wherever it is, and so does all around it."""

    def fragile(x):
        if len(fun.points) >= 4 and np.abs(x - fun.points[3]).max() < 0.01:
            return np.nan
        return distances(x)

    fun = Logged(fragile)
    sol = mx.solve(mx.black_box(fun), X0)
    assert sol.success
    assert sol.value == pytest.approx(1, abs=1e-7)
    assert np.abs(np.array(fun.points[3]) - X0).max() > 0.1


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_arrives_as_itself_with_the_best_point(kind):
    def diverge(x):
        assert threading.current_thread() is caller
        if len(fun.points) == 9:
            if kind is KeyboardInterrupt and caller is threading.main_thread():
                _thread.interrupt_main()
            raise kind
        return distances(x)

    fun, caller = Logged(diverge), threading.current_thread()
    with pytest.raises(kind) as caught:
        mx.solve(mx.black_box(fun), X0)
    assert "diverge" in "".join(traceback.format_tb(caught.value.__traceback__))
    sol = caught.value.solution
    assert sol.status == Status.STOPPED
    assert sol.evaluations.values == len(fun.points) == 9
    assert sol.value == min(distances(x).max() for x in fun.points[:-1])


def test_an_exception_under_vmap_arrives_as_itself():
    box = mx.black_box(lambda x: distances(x) if x[0] >= 3 else {}["missing"])
    with pytest.raises(KeyError, match="missing"):
        jax.vmap(lambda x0: mx.solve(box, x0))(np.array([X0, X0]))


@pytest.mark.parametrize(
    ("fun", "options", "error", "words"),
    [
        (distances, {}, TypeError, r"mx\.solve\(mx\.black_box\(fun\), x0\)"),
        (jnp.sum, {"eq": distances}, TypeError, r"eq=mx\.black_box\(eq\)"),
        (mx.black_box(distances, jac=lambda x: slopes(x).T), {}, ValueError, r"fun.*2, 3.*3, 2"),
        (
            mx.black_box(lambda x: distances(x)[: 2 + (x[0] == 3)]),
            {},
            ValueError,
            r"\(2,\).*\(3,\)",
        ),
        (mx.black_box(distances, jac=True), {}, TypeError, "must return the pair"),
        (mx.black_box(both), {}, TypeError, "jac=True"),
        (mx.black_box(lambda x: None), {}, TypeError, "returned None"),
        (mx.black_box(distances), {"method": mx.InteriorPoint()}, ValueError, "QuasiNewton"),
        (lambda x: mx.black_box(distances)(x) - 1, {}, TypeError, "inside a JAX function"),
    ],
)
def test_mistakes(fun, options, error, words):
    with pytest.raises(error, match=words):
        mx.solve(fun, X0, **options)


def test_a_slip_is_not_blamed_on_tracing():
    with pytest.raises(KeyError) as caught:
        mx.solve(lambda x: {}["missing"], X0)
    assert "black_box" not in "".join(caught.value.__notes__)

    def in_place(x):
        x[0] = 1

    with pytest.raises(TypeError) as caught:
        mx.solve(in_place, X0)
    assert "mx.black_box(fun)" in "".join(traceback.format_exception_only(caught.value))


QUIET = {"Display": "off"}


def test_a_ported_script_runs_in_float64_under_any_default():
    fun = Logged(lambda x: [math.hypot(*(x - corner)) ** 2 for corner in CORNERS])
    with jax.enable_x64(False):
        result = fminimax(fun, X0, nonlcon=lambda x: ([1 - np.exp(x[1] - 0.1)], []), options=QUIET)
    assert result.exitflag == 1
    np.testing.assert_allclose(result.x, [1, 0.1], atol=1e-8)
    np.testing.assert_allclose(result.lambda_.ineqnonlin, [0.2], atol=1e-5)
    assert len(fun.points) == len(set(fun.points)) == result.output.funcCount - 1  # one trace


@pytest.mark.parametrize("traced_part", [lambda x: [], lambda x: [x[0] - 9]], ids=["all", "some"])
def test_a_function_that_swallows_errors_is_not_taken_for_a_constant(traced_part):
    def guarded(x):
        try:
            return distances(x)
        except Exception:
            return np.full(3, 1e10)

    result = fminimax(lambda x: [guarded(x), *traced_part(x)], X0, options=QUIET)
    assert result.maxfval == pytest.approx(1, abs=1e-7)


def test_supplied_gradients_are_columns():
    options = QUIET | {"SpecifyObjectiveGradient": True}
    result = fminimax(lambda x: (distances(x), slopes(x).T), X0, options=options)
    assert result.maxfval == pytest.approx(1, abs=1e-7)
    assert result.output.funcCount < fminimax(distances, X0, options=QUIET).output.funcCount
    with pytest.raises(ValueError, match=r"\(3, 2\).*\(2, 3\)"):
        fminimax(both, X0, options=options)


def test_supplied_gradients_of_constraints():
    nonlcon = Logged(lambda x: (math.exp(0.5 - x[1]) - 1, [], [0, -math.exp(0.5 - x[1])], []))
    fun, options = Logged(distances), QUIET | {"GradConstr": "on"}
    result = fminimax(fun, X0, nonlcon=nonlcon, options=options)
    assert result.maxfval == pytest.approx(1.25, abs=1e-7)
    assert len(nonlcon.points) < len(fun.points)


def test_options_for_differences():
    fun = Logged(distances)
    options = {"FiniteDifferenceType": "central", "FinDiffRelStep": 1e-3, "DiffMaxChange": 2.5e-3}
    assert fminimax(fun, X0, options=QUIET | options).exitflag == 1
    steps = np.array(fun.points[1:5]) - X0[None, :]
    np.testing.assert_allclose(steps, [[2.5e-3, 0], [0, 2e-3], [-2.5e-3, 0], [0, -2e-3]])


def test_the_evaluation_limit_is_kept():
    fun = Logged(distances)
    result = fminimax(fun, X0, options=QUIET | {"MaxFunEvals": 7})
    assert (result.exitflag, result.output.funcCount) == (0, 7)
    assert result.maxfval == min(distances(x).max() for x in fun.points)


@pytest.mark.parametrize("fun", [distances, lambda x: jnp.sum((x[None, :] - CORNERS) ** 2, axis=1)])
def test_an_output_function_sees_each_step_and_can_stop(fun):
    seen = []

    def watch(x, values, state):
        np.testing.assert_allclose(values.fval, distances(x))
        assert values.maxfval == pytest.approx(distances(x).max())
        seen.append((state, values["iteration"]))
        return values.iteration == 1

    assert fminimax(fun, X0, options=QUIET | {"OutputFcn": watch}).exitflag == -1
    assert seen == [("init", 0), ("iter", 0), ("iter", 1), ("done", 1)]


def test_goal_attainment_with_a_hard_goal():
    fun = Logged(distances)
    seen = []
    watch = {"OutputFcn": lambda x, values, state: seen.append(values.attainfactor)}
    result = fgoalattain(fun, X0, [0, 0.25, 9], [1, 0, 1], options=QUIET | watch)
    assert [seen[0], seen[-1]] == pytest.approx([13, 2.25], abs=1e-6)
    assert result.attainfactor == pytest.approx(2.25, abs=1e-6)
    assert len(fun.points) == len(set(fun.points))


def test_a_missing_value_is_not_dropped():
    with pytest.raises(TypeError, match="fun returned None among its values"):
        mx.solve(mx.black_box(lambda x: [x**2, None, (x - 2) ** 2]), 3.0)


def test_a_stop_iteration_arrives_as_itself():
    licences = iter(range(5))
    with pytest.raises(StopIteration) as caught:
        mx.solve(mx.black_box(lambda x: distances(x) + 0 * next(licences)), X0)
    assert caught.value.solution.value <= distances(X0).max()


@pytest.mark.parametrize("name", ["fun", "ineq"])
def test_a_stop_iteration_at_the_first_call_arrives_as_itself(name):
    given = {"fun": mx.black_box(distances), name: mx.black_box(lambda x: next(iter(())))}
    with pytest.raises(StopIteration):
        mx.solve(x0=X0, **given)
