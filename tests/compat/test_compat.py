"""fminimax and fgoalattain, against MathWorks' printed examples and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

from minimaxix.compat import fgoalattain, fminimax

INF = np.inf


def close(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    assert_allclose(actual, expected, atol=1e-6)


def planes(x):
    """From MathWorks' page "Compare fminimax and fminunc"."""
    return [x[0] + x[1] + 2, -x[0] + x[1] - 3, -x[1] + 4]


def parabolas(x):
    """From the basic example on MathWorks' fgoalattain page."""
    return [2 + (x - 3) ** 2, 5 + x**2 / 4]


def square(x):
    return [[x - 4, x - 7], [x - 10, x - 2]]


def test_documented_planes():
    x, fval, maxfval, exitflag, output, lambda_ = fminimax(planes, [0, 0])
    close(x, [-2.5, 2.25])
    close(fval, [1.75] * 3)
    close(maxfval, 1.75)
    assert exitflag == 1 and type(exitflag) is int
    assert output.iterations > 0 and output.constrviolation == 0 and output.firstorderopt < 1e-8
    close(lambda_.lower, [0, 0])
    assert lambda_.ineqlin.size == lambda_.eqnonlin.size == 0


@pytest.mark.parametrize(("x0", "expected"), [(1, np.pi / 4), (-2, -3 * np.pi / 4)])
def test_documented_sine_and_cosine_in_double_precision_whatever_the_default(x0, expected):
    with jax.enable_x64(False):
        x = fminimax(lambda x: [jnp.sin(x), jnp.cos(x)], x0).x
        assert jnp.ones(1).dtype == jnp.float32
    assert isinstance(x, float) and abs(x - expected) < 2e-8


@pytest.mark.parametrize("absent", [None, [], (), np.zeros((0, 0)), [[]]])
def test_every_spelling_of_absent(absent):
    close(fminimax(planes, (0, 0), *[absent] * 8).x, [-2.5, 2.25])


@pytest.mark.parametrize(
    ("A", "b"),
    [
        ([1, 3], -4),
        (scipy.sparse.csr_array([[1, 3]]), [[-4]]),
        ([[5, 5], [1, 3]], [INF, -4]),
        (pd.DataFrame({"a": pd.array([1], "Int64"), "b": [3.0]}), pd.Series([-4], [9], "Int64")),
    ],
)
def test_linear_inequality_matches_linprog(A, b):
    rows = [[1, 1, -1], [-1, 1, -1], [0, -1, -1], [1, 3, 0]]
    lp = scipy.optimize.linprog([0, 0, 1], rows, [-2, 3, -4, -4], bounds=(None, None))
    result = fminimax(planes, [0, 0], A, b)
    close(result.x, lp.x[:2])
    close(result.lambda_.ineqlin, [0, -lp.ineqlin.marginals[3]][-np.size(b) :])


def test_each_multiplier_lands_in_its_field_and_columns_stay_columns():
    # Each variable is held by one constraint, whose multiplier is then the slope of fun.
    def fun(x):
        assert x.shape == (6, 1)
        return jnp.arange(1.0, 7.0)[None, :] * jnp.array([[1, -1, -1, 1, -1, 1]]) @ x

    unit, column = np.eye(6), lambda *values: np.array(values)[:, None]
    x, fval, _, exitflag, _, found = fminimax(
        fun,
        np.full((6, 1), 3),
        unit[2],
        3,
        unit[3:4],
        column(4),
        column(-1, *[-INF] * 5),
        [INF, 2, INF, INF, INF, INF],
        lambda x: ([x[4] ** 2 - 25], x[5] ** 3 - 8),
    )
    assert exitflag == 1
    close(x, column(-1, 2, 3, 4, 5, 2))
    close(fval, [[-11]])
    close(found.lower, unit[0])
    close(found.upper, 2 * unit[1])
    close(np.hstack([found.ineqlin, found.eqlin]), [3, -4])
    close(np.hstack([found.ineqnonlin, found.eqnonlin]), [5 / 10, -6 / 12])


def nearest_matrix(lb):
    """Entry by entry, so each one is its target or the limit that holds it. x(2) is X(2, 1)."""
    fun = lambda X: jnp.sum((X - np.array([[1, 2, 3], [4, 5, 6]])) ** 2)
    return fminimax(fun, np.zeros((2, 3)), [], [], np.eye(6)[1], -1, lb, [[9, 9, 0], [9, 9, 9]])


def test_matrices_are_read_in_column_major_order():
    result = nearest_matrix([-9, -9, 7, -9, -9, -9])
    close(result.x, [[1, 7, 0], [-1, 5, 6]])
    close(result.lambda_.upper, 6 * np.eye(6)[4])


def test_a_short_bound_is_padded_and_a_long_one_cut():
    with pytest.warns(UserWarning, match="lb has length 1.*left free") as caught:
        close(nearest_matrix(8).x, [[8, 2, 0], [-1, 5, 6]])
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="lb has length 7.*ignored"):
        close(nearest_matrix([-9] * 5 + [7, 8]).x, [[1, 2, 0], [-1, 5, 7]])


def test_nonlcon_with_only_an_equality_and_its_tolerance():
    circle = lambda x: ([], x @ x - 2)
    loose = {"OptimalityTolerance": 0.1}
    fun = lambda x: [x, x - 5, -9]  # joined end to end
    close(fminimax(fun, [-3, -0.5], nonlcon=circle).fval, [-1, -1, -6, -6, -9])
    steps = []
    for tolerance in (1, 1e-12):
        options = {**loose, "TolCon": tolerance}
        result = fminimax(fun, [-3, -0.5], nonlcon=circle, options=options)
        assert result.exitflag == 1 and abs(result.x @ result.x - 2) <= tolerance
        steps.append(result.output.iterations)
    assert steps[0] < steps[1]


@pytest.mark.parametrize(
    ("options", "x", "fval"),
    [
        ({"AbsoluteMaxObjectiveCount": 1}, 3, [[-1, -4], [-7, 1]]),
        ({"minabsmax": 2.0}, 6, [[2, -1], [-4, 4]]),
    ],
)
def test_absolute_count_runs_down_the_columns(options, x, fval):
    result = fminimax(square, 0, options=options)
    close(result.x, x)
    close(result.fval, fval)


def test_an_absolute_count_above_the_number_of_objectives_means_all():
    close(fminimax(lambda x: [x - 1, x - 3], 0, options={"AbsoluteMaxObjectiveCount": 9}).x, 2)


def test_maxfval_keeps_its_sign():
    result = fminimax(square, 0, options={"MinAbsMax": 1, "MaxIter": 0})
    close(result.maxfval, -2)


def test_exit_flags():
    stopped = fminimax(planes, [0, 0], options={"MaxIterations": 1})
    assert (stopped.exitflag, stopped.output.iterations) == (0, 1)
    assert "MaxIterations" in stopped.output.message
    assert fminimax(planes, [0, 0], options={"TolFun": 0, "MaxIter": INF}).exitflag in (1, 4)
    assert fminimax(jnp.floor, 0.5).exitflag == 0
    unbounded = fminimax(lambda x: x, 0)
    assert unbounded.exitflag == -3 and "set AbsoluteMaxObjectiveCount" in unbounded.output.message


def test_harmless_options_change_nothing():
    new = {"StepTolerance": 1e-9, "FunctionTolerance": 1e-9, "UseParallel": False}
    new |= {"FiniteDifferenceType": "central", "MaxFunctionEvaluations": INF, "TypicalX": [1, 1]}
    old = {"TolX": 1e-9, "funvalcheck": "on", "Diagnostics": "off", "MaxSQPIter": 9, "MaxTime": INF}
    old |= {"Hessian": "off", "NoStopIfFlatInfeas": "off", "PhaseOneTotalScaling": "off"}
    old |= {"MaxFunEvals": "100*numberOfVariables", "GradObj": "off", "OutputFcn": []}
    for options in (new, old):
        assert fminimax(planes, [0, 0], options=options).output == fminimax(planes, [0, 0]).output
    with pytest.warns(UserWarning, match="PlotFcn draws nothing"):
        close(fminimax(planes, [0, 0], options={"PlotFcns": "optimplotfval"}).x, [-2.5, 2.25])


@pytest.mark.parametrize("name", ["MaxFunEvals", "MaxFunctionEvaluations"])
def test_the_limit_on_evaluations_stops_the_solver(name):
    result = fminimax(planes, [0, 0], options={name: 3, "MaxIter": 50})
    assert result.exitflag == 0 and result.output.iterations <= 2
    assert "Raise MaxFunctionEvaluations" in result.output.message


def test_supplied_gradients_are_not_taken_for_objectives():
    fun = lambda x: (planes(x), [[1, -1, 0], [1, 1, -1]])
    options = {"GradObj": "on", "SpecifyConstraintGradient": True}
    result = fminimax(fun, [0, 0], nonlcon=lambda x: ([], [], [], []), options=options)
    close(result.fval, [1.75] * 3)


def test_contradictory_inequalities():
    result = fminimax(planes, [0, 0], [[1, 0], [-1, 0]], [-1, -1])
    assert result.exitflag == -2 and result.output.constrviolation > 0.99


def test_inconsistent_bounds_return_x0_and_no_fval_as_documented():
    x, fval, _, exitflag, output, _ = fminimax(planes, [7, 8], lb=[0, 2], ub=[1, 1])
    close(x, [7, 8])
    assert fval.size == 0 and exitflag == -2 and "x[1]" in output.message


@pytest.mark.parametrize(
    ("options", "lines"),
    [
        ({}, 1),
        ({"Display": "off", "MaxIter": 1}, 0),
        ({"Display": "notify", "MaxIter": []}, 0),
        ({"Display": "notify-detailed", "MaxIter": 1}, 1),
        # A header, the start, two steps and the message.
        ({"Display": "iter", "MaxIter": 2}, 5),
    ],
)
def test_display(options, lines, capsys):
    message = fminimax(planes, [0, 0], options=options).output.message
    printed = capsys.readouterr().out.splitlines()
    assert len(printed) == lines and printed[-1:] == [message][:lines]


@pytest.mark.parametrize(
    ("goal", "weight", "count", "x", "factor"),
    [
        ([3, 6], [1, 1], 0, 2, 0),  # as documented
        ([[7], [5.5]], [4, 1], 0, 1, -0.25),
        ([2, 5.25], [2, 0], 0, 1, 2),  # the second goal is a hard limit: |x| <= 1
        ([3, 9], [1, -1], 0, 4, 0),  # the second must rise above its goal
        # One-sided, this would go on to x = 3.
        ([6, 99], [1, 1], 1, 1, 0),
        # A hard goal from both sides: x is 1 or 5.
        ([6, 0], [0, 1], 1, 1, 5.25),
    ],
)
def test_goal_attainment(goal, weight, count, x, factor):
    result = fgoalattain(parabolas, 1.5, goal, weight, options={"EqualityGoalCount": count})
    assert result.exitflag == 1
    close(result.x, x)
    close(result.fval, parabolas(x))
    close(result.attainfactor, factor)
    assert result.lambda_.ineqnonlin.size == result.lambda_.eqnonlin.size == 0


def test_goal_attainment_under_constraints():
    # The solution is where the line x1 + x2 = 4 misses both goals equally.
    fun = lambda x: [
        2 + (x[0] - 2) ** 2 + (x[1] - 3) ** 2,
        5 + ((x[0] - 4) ** 2 + (x[1] - 1) ** 2) / 4,
    ]
    t = scipy.optimize.brentq(lambda t: np.subtract(*fun([t, 4 - t])) + 3, 1.5, 3.5)
    result = fgoalattain(fun, [1, 1], [3, 6], [1, 1], [1, 1], 4)
    close(result.x, [t, 4 - t])
    close(result.attainfactor, fun([t, 4 - t])[0] - 3)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"x0": []}, ValueError, "x0 is empty"),
        ({"x0": [0, np.nan]}, ValueError, "x0 contains NaN"),
        ({"x0": [1j, 0]}, TypeError, "x0 must hold real"),
        ({"A": [1, 2, 3, 4], "b": [1, 2]}, ValueError, "A must have 2 columns"),
        ({"A": [[1, 2], [3]], "b": [1, 2]}, ValueError, "A has rows of different"),
        ({"A": [1, 2]}, ValueError, "b must have one element for each row of A"),
        ({"beq": 1}, ValueError, "beq must have one element for each row of Aeq"),
        ({"Aeq": [1, 2], "beq": INF}, ValueError, "beq has an infinite"),
        ({"lb": planes}, TypeError, "lb must hold numbers.*nonlcon="),
        ({"fun": "myfun"}, TypeError, "fun must be a function"),
        ({"fun": lambda x: None}, TypeError, "return statement"),
        ({"fun": lambda x: np.sqrt(x + 1j)}, TypeError, "fun returned complex"),
        ({"fun": lambda x: (x**2, jnp.diag(2 * x))}, TypeError, "JAX supplies the gradients"),
        ({"x0": [1e308, 1e308]}, ValueError, "fun is NaN or infinite at x0"),
        ({"nonlcon": lambda x: x}, TypeError, r"nonlcon must return the pair \(c, ceq\)"),
        ({"nonlcon": lambda x: np.exp(x)}, TypeError, "must return the pair"),
        ({"nonlcon": lambda x: (x[0] <= 1, [])}, TypeError, "nonlcon returned truth values"),
        ({"nonlcon": {"Display": "off"}}, TypeError, "nonlcon must be a function"),
        ({"options": "iter"}, TypeError, "options must be a dict"),
        ({"options": {"MaxIteration": 5}}, ValueError, "Did you mean 'MaxIterations'"),
        ({"options": {"GradObj": "yes"}}, ValueError, "Gradient must be True, False"),
        ({"options": {"OutputFcn": "print"}}, TypeError, "OutputFcn must be a function"),
        ({"options": {"MaxTime": -5}}, ValueError, "MaxTime must be a number"),
        ({"options": {"MaxFunEvals": -1}}, ValueError, "MaxFunctionEvaluations must be a whole"),
        ({"options": {"EqualityGoalCount": 1}}, ValueError, "not one of AbsoluteMax"),
        ({"options": {"MaxIter": 1.5}}, ValueError, "MaxIterations must be a whole number"),
        ({"options": {"TolCon": -1}}, ValueError, "ConstraintTolerance must be a number"),
        ({"options": {"Display": "loud"}}, ValueError, "Display must be one of"),
    ],
)
def test_mistakes(changes, error, words):
    with pytest.raises(error, match=words):
        fminimax(**{"fun": planes, "x0": [0, 0], **changes})


@pytest.mark.parametrize(
    ("goal", "weight", "words"),
    [([3], [1, 1], "goal must have"), ([3, 6], 1, "weight must have"), ([3, 6], [0, 0], "zeros")],
)
def test_mistaken_goals(goal, weight, words):
    with pytest.raises(ValueError, match=words):
        fgoalattain(parabolas, 1, goal, weight)


def test_tracing_points_to_solve():
    with pytest.raises(TypeError, match=r"x0 is traced.*mx\.solve"):
        jax.jit(lambda x0: fminimax(planes, x0).x)(jnp.zeros(2))
    with pytest.raises(TypeError, match=r"traced.*mx\.solve"):
        jax.jit(lambda a: fminimax(lambda x: (x - a) ** 2, 0).x)(1.0)


def test_too_many_absolute_objectives_mean_all_but_too_many_exact_goals_are_refused():
    fun, quiet = lambda x: [x - 1, x - 3], {"Display": "off"}
    assert fminimax(fun, 9, options=quiet | {"MinAbsMax": 4}).x == pytest.approx(2)
    with pytest.raises(ValueError, match="EqualityGoalCount must be at most 2"):
        fgoalattain(fun, 9, [0, 0], [1, 1], options=quiet | {"EqualityGoalCount": 3})


@pytest.mark.parametrize(("xp", "algorithm"), [(jnp, "interior-point"), (np, "sqp")])
def test_watching_a_solve_keeps_its_method(xp, algorithm):
    fun, seen = lambda x: [xp.sin(x), xp.cos(x)], []
    watch = lambda x, values, state: seen.append(
        (state, values.iteration, values.fval[0] - np.sin(x))
    )
    result = fminimax(fun, 1, options={"OutputFcn": watch, "Display": "off"})
    last = result.output.iterations
    assert result.exitflag == 1 and result.output.algorithm == algorithm
    expected = [("init", 0), *(("iter", step) for step in range(last + 1)), ("done", last)]
    assert [each[:2] for each in seen] == expected
    np.testing.assert_allclose([each[2] for each in seen], 0, atol=1e-15)
    late = fminimax(fun, 1, options={"MaxTime": 0, "Display": "off"})
    assert late.exitflag == 0 and late.x == 1 and "MaxTime" in late.output.message
