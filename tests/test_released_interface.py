"""The interface of release 0.1.0, on which programs rely. It may grow, but not change."""

import dataclasses
import inspect
from operator import attrgetter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import minimaxix as mx
from minimaxix.__main__ import main

PROBLEM = "args=(), ineq=None, eq=None, bounds=None, absolute=False"
OPTIONS = f"{PROBLEM}, method=None, tol=None, max_steps=None, history=False, verbose=False"
MATLAB = "A=None, b=None, Aeq=None, beq=None, lb=None, ub=None, nonlcon=None, options=None"
SIGNATURES = {
    "solve": f"fun, x0, *, {OPTIONS}, warm_start=None",
    "multistart": "fun, starts, *, batch_size=None, mesh=None, progress=False, **solve_options",
    "InteriorPoint": "*, bandwidth=None",
    "Smoothing": "optimizer=None",
    "AdaptiveNCP": """*, hessian="exact", regularisation=0.2, regularisation_exponent=2.5,
        newton_weight=0.5, descent_share=0.5, switch_descent=0.1, switch_residual=0.95,
        residual_decrease=0.9, ceiling_decrease=0.95, sufficient_decrease=0.1,
        max_residual_weight=2.0, memory=3, backtrack_factor=0.5""",
    "GradientProjection": """*, sufficient_decrease=0.4, backtrack_factor=0.4, working_radius=7.0,
        gap_exponent=1.0, step_exponent=0.01, rules='corrected'""",
    "QPFree": """*, hessian="exact", sufficient_decrease=0.2, backtrack_factor=0.6,
        working_radius=1.2, rules='corrected'""",
    "SubFeasible": """*, hessian="exact", sufficient_decrease=0.5, backtrack_factor=0.5,
        correction_weight=0.19, step_exponent=0.01, violation_weight=12.0, working_radius=10.0,
        rules='corrected'""",
    "GradientProjection.as_published": "",
    "QPFree.as_published": "",
    "SubFeasible.as_published": "",
    "Method.init": "self, problem, x",
    "Method.step": "self, problem, state",
    "Method.check": "self, problem",
    "Method.chosen_count": "self, problem",
    "Method.default_tol": "self, dtype",
    "Method.default_max_steps": "self, dtype",
    "Method.Report": "x, rows, multipliers, *, stalled=False",
    "Multistart.distinct": "self, tol=None",
    "compat.fminimax": f"fun, x0, {MATLAB}",
    "compat.fgoalattain": f"fun, x0, goal, weight, {MATLAB}",
    "plot.components": "solution, at=None, *, ax=None",
    "plot.convergence": "runs, quantity=None, *, optimum=None, ax=None",
    "plot.landscape": f"fun, xlim, ylim, *, {PROBLEM}, paths=None, ax=None",
    "plot.minima": "result, *, ax=None",
    "problems.get": "name, n=None",
    "problems.names": "",
    "problems.cases": "group",
    "problems.ReferenceProblem": """name, fun, x0, optimum, source, ineq=None, eq=None,
        bounds=None, absolute=False""",
}


def parameters(text):
    return inspect.signature(eval(f"(lambda {text}: None)")).parameters


def parabolas(x):
    return jnp.array([x**2, (x - 2) ** 2])


@pytest.mark.parametrize("name", SIGNATURES)
def test_released_calls_mean_the_same(name):
    old, new = parameters(SIGNATURES[name]), inspect.signature(attrgetter(name)(mx)).parameters
    for place, (key, parameter) in enumerate(old.items()):
        assert parameter.default is parameter.empty or new[key].default == parameter.default
        if parameter.kind is parameter.KEYWORD_ONLY:
            assert new[key].kind in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        elif parameter.kind is parameter.VAR_KEYWORD:
            assert new[key].kind is parameter.kind
        else:
            assert (list(new)[place], new[key].kind) == (key, parameter.kind)
    assert all(new[key].default is not inspect.Parameter.empty for key in new.keys() - old.keys())


def test_names():
    methods = "AdaptiveNCP GradientProjection InteriorPoint QPFree Smoothing SubFeasible"
    others = "Method Solution Status compat multistart plot problems solve"
    assert {*methods.split(), *others.split()} <= {*mx.__all__}
    for method in (getattr(mx, name)() for name in methods.split()):
        assert isinstance(method, mx.Method) and hash(method) == hash(dataclasses.replace(method))
    assert mx.Method.is_dense and mx.Method.patience > 0 and mx.Method.leaves_saddles is False


def test_reference_problems():
    classic = """cb2 wf spiral evd52 rosen_suzuki polak6 pbc3 bard davidon2 oet5 gamma exp
        transformer wong1 wong2 wong3 polak2 watson mad1 mad2 pentagon mad6 wong3_linear hs114
        dembo3 kiwcresc polak1 makela3 goffin maxquad oet1 tfi1"""
    papers = {"han": range(1, 6), "jian": range(1, 12), "ma": range(5, 14), "su": range(1, 3)}
    numbered = {f"{paper}_p{number}" for paper in papers for number in papers[paper]}
    assert {*classic.split(), *numbered} <= {*mx.problems.names()}
    assert mx.problems.get("cb2").options.keys() <= parameters(OPTIONS).keys()


def test_status_values():
    names = ["CONVERGED", "MAX_STEPS", "STALLED", "INFEASIBLE", "UNBOUNDED", "NONFINITE", "FLAT"]
    assert [mx.Status[name] for name in names] == list(range(7))


def field_names(record):
    return " ".join(field.name for field in dataclasses.fields(record)) + " "


def test_fields_of_results():
    options = {key: p.default for key, p in parameters(OPTIONS).items()} | {"history": True}
    result = jax.eval_shape(lambda: mx.multistart(parabolas, np.ones(2), **options))
    assert field_names(result).startswith("solutions best ")
    sol = result.best
    fields = "x components value violation multipliers active kkt_error status steps history "
    assert isinstance(sol, mx.Solution) and field_names(sol).startswith(fields)
    assert isinstance(mx.Solution.success, property) and isinstance(mx.Solution.message, property)
    assert field_names(sol.multipliers).startswith("components ineq eq lower upper ")
    assert field_names(sol.history).startswith("value violation kkt_error x ")
    assert mx.Minimum._fields == ("solution", "count")


def test_fields_of_matlabs_results():
    crossed = {"lb": 1, "ub": 0}  # which needs no solve
    result = mx.compat.fminimax(parabolas, 0, **crossed)
    assert result._fields == ("x", "fval", "maxfval", "exitflag", "output", "lambda_")
    goals = mx.compat.fgoalattain(parabolas, 0, [0, 0], [1, 1], **crossed)
    assert goals._fields == ("x", "fval", "attainfactor", "exitflag", "output", "lambda_")
    output = "iterations constrviolation firstorderopt message algorithm funcCount lssteplength"
    assert field_names(result.output).startswith(f"{output} stepsize ")
    assert field_names(result.lambda_) == "lower upper ineqlin eqlin ineqnonlin eqnonlin "


def test_matlabs_results_have_public_types():
    crossed, seen = {"lb": 1, "ub": 0}, []
    result = mx.compat.fminimax(parabolas, 0, **crossed)
    goals = mx.compat.fgoalattain(parabolas, 0, [0, 0], [1, 1], **crossed)
    stop = lambda x, values, state: seen.append(values) or True
    mx.compat.fminimax(parabolas, 0, options={"OutputFcn": stop, "Display": "off"})
    names = "MinimaxResult GoalResult Output Lambda OptimValues"
    values = result, goals, result.output, result.lambda_, seen[0]
    for name, value in zip(names.split(), values, strict=True):
        assert name in mx.compat.__all__ and type(value) is getattr(mx.compat, name)


@pytest.mark.parametrize(
    "method",
    [
        "interior-point",
        "adaptive-ncp",
        "sub-feasible",
        "gradient-projection",
        "qp-free",
        "smoothing",
    ],
)
def test_command_line_flags(method, monkeypatch):
    class Reached(Exception):
        pass

    def multistart(fun, starts, **options):
        raise Reached(starts.shape[1], type(options["method"]).__name__.lower())

    monkeypatch.setattr(mx, "multistart", multistart)
    with pytest.raises(Reached) as caught:
        main(["--problem", "jian_p7", "--size", "6", "--method", method, "--starts", "3"])
    assert caught.value.args == (6, method.replace("-", ""))


@dataclasses.dataclass(frozen=True)
class Descent(mx.Method):
    """The method of the release's manual."""

    rate: float = 0.1

    def check(self, problem):
        if problem.is_constrained:
            raise ValueError("Descent takes no constraints. Use mx.InteriorPoint().")

    def init(self, problem, x):
        return x, jnp.zeros(problem.n_components, x.dtype)

    def step(self, problem, state):
        x, scores = state
        rows = problem.rows(x)
        weights = jax.nn.softmax(scores + rows)
        moved = x - self.rate * problem.gradient(x, weights)
        return (moved, jnp.log(weights)), self.Report(x, rows, weights)


def test_the_method_of_the_manual():
    sol = mx.solve(parabolas, 0.0, method=Descent())
    assert sol.success and abs(sol.x - 1) < 1e-6
    with pytest.raises(ValueError, match="takes no constraints"):
        mx.solve(parabolas, 0.0, method=Descent(), bounds=(0, 1))


@pytest.mark.slow
def test_the_method_of_the_manual_under_transformations():
    shifted = lambda p: mx.solve(lambda x: parabolas(x - p), 0.0, method=Descent()).x
    assert_allclose(jax.jit(jax.vmap(jax.grad(shifted)))(np.array([0, 0.1])), 1, rtol=1e-5)
    assert_allclose(mx.multistart(parabolas, [0, 0.5], method=Descent()).solutions.x, 1, rtol=1e-6)


def test_the_members_of_problem():
    seen = {}

    @dataclasses.dataclass(frozen=True)
    class Look(mx.Method):
        def init(self, problem, x):
            return x

        def step(self, problem, x):
            sizes = problem.n, problem.n_components, problem.n_ineq, problem.n_eq
            assert sizes == (2, 2, 2, 1) and problem.dtype == float and problem.is_constrained
            rows, multipliers = problem.rows(x), jnp.array([1.0, 0, 0, 2, 3])
            values = {name: getattr(problem, name) for name in ("lower", "upper", "tol", "live")}
            values |= dict(zip("fch", problem.split(rows), strict=True))
            values |= {"jacobian": problem.jacobian(x), "clip": problem.clip(10 * x - 15)}
            values["gradient"] = problem.gradient(x, multipliers)
            values["hessian"] = problem.hessian(x, multipliers)
            jax.debug.callback(seen.update, values)
            return x, self.Report(x, rows, multipliers, stalled=True)

    constraints = {"ineq": lambda x: x**2 - 9, "eq": lambda x: x[0] - x[1], "bounds": (0, 4)}
    sol = mx.solve(jnp.prod, [1, 2], absolute=True, method=Look(), tol=1e-3, **constraints)
    jax.effects_barrier()
    assert not sol.success and sol.steps == 0
    expected = {
        "lower": [0, 0],
        "upper": [4, 4],
        "tol": 1e-3,
        "live": True,
        "clip": [0, 4],
        "f": [2, -2],
        "c": [-8, -5],
        "h": [-1],
        "gradient": [5, 6],
        "hessian": [[0, 1], [1, 4]],
        "jacobian": [[2, 1], [-2, -1], [2, 0], [0, 4], [1, -1]],
    }
    for name, value in expected.items():
        assert_allclose(seen[name], value, err_msg=name)
