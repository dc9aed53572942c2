"""Bad input raises at once, naming the argument and the cure."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from test_released_interface import Descent

import minimaxix as mx


def squares(x, *args):
    return x**2


def writes_to_numpy(x):
    out = np.zeros(2)
    out[0] = x[0]
    return out


MISTAKES = {
    "numpy": ({"fun": lambda x: np.exp(x)}, "fun .*jax.numpy"),
    "numpy store": ({"fun": writes_to_numpy}, "fun .*jax.numpy"),
    "math": ({"eq": lambda x: math.sin(x[0])}, "eq .*jax.numpy"),
    "if": ({"ineq": lambda x: x[0] if x[0] > 0 else x[1]}, "ineq .*jnp.where"),
    "python max": ({"fun": lambda x: max(x[0], x[1])}, "return the components"),
    "mask": ({"fun": lambda x: x[x > 0]}, "fun .*jnp.where"),
    "traced size": ({"fun": lambda x, k: range(k), "args": (jnp.array(2),)}, "close over"),
    "complex output": ({"fun": lambda x: 1j * x}, "fun returned complex.*magnitude"),
    "empty output": ({"fun": lambda x: x[:0]}, "fun returned no components"),
    "no return": ({"fun": lambda x: None}, "return statement"),
    "text output": ({"fun": lambda x: "x"}, "fun must return real arrays"),
    "comparison": ({"ineq": lambda x: x[0] <= 1}, "ineq .*a - b"),
    "values for fun": ({"fun": np.ones(3)}, "fun must be a function"),
    "constraint dict": ({"ineq": {"type": "ineq", "fun": squares}}, "ineq .*SciPy.*sign"),
    "constraint dicts": ({"eq": [{"type": "eq", "fun": squares}]}, "eq .*SciPy"),
    "bounds shape": ({"bounds": (np.zeros(2), None)}, "bounds .*shaped like x0"),
    "bounds crossed": ({"bounds": (1, [2, 0, 2])}, "bounds .*variable 1"),
    "bounds NaN": ({"bounds": (np.nan, 1)}, "bounds leave no room"),
    "bounds pairs": ({"bounds": [(0, 1)] * 4}, "bounds .*SciPy's pairs.*3 variables"),
    "two pairs": ({"x0": [1, 2], "bounds": np.eye(2)}, r"tuple\(bounds.T\)"),
    "pairs crossed": ({"bounds": [(0, 1), (3, 2), (0, 1)]}, "bounds .*variable 1"),
    "args list": ({"args": [1, 2]}, "args must be a tuple"),
    "absolute count": ({"absolute": 2}, "absolute .*mask"),
    "absolute shape": ({"absolute": np.ones(2, bool)}, "absolute .*shaped like the output"),
    "x0 empty": ({"x0": []}, "x0 is empty"),
    "x0 complex": ({"x0": np.ones(2, complex)}, "fun returned complex.*absolute=True"),
    "x0 half": ({"x0": np.ones(2, np.float16)}, "x0 .*float32"),
    "x0 text": ({"x0": "1"}, "x0 must hold real numbers"),
    "x0 ragged": ({"x0": [[1, 2], [3]]}, "x0 is a ragged list"),
    "tol": ({"tol": -1e-3}, "tol must be"),
    "max_steps": ({"max_steps": 2.5}, "max_steps must be a whole number"),
    "history": ({"history": "yes"}, "history must be True or False"),
    "method class": ({"method": mx.InteriorPoint}, r"write mx.InteriorPoint\(\)"),
    "method name": ({"method": "SLSQP"}, "method must be an mx.Method"),
    "warm_start": ({"warm_start": np.ones(3)}, "warm_start .*pass it as x0"),
    "too large": (
        {"fun": jnp.cumsum, "x0": np.ones(200_000)},
        "at most 10000.*bandwidth.*Smoothing",
    ),
}


@pytest.mark.parametrize("kind", MISTAKES)
def test_the_error_names_the_argument_and_the_cure(kind):
    changes, message = MISTAKES[kind]
    with pytest.raises((TypeError, ValueError), match=message):
        mx.solve(**{"fun": squares, "x0": np.ones(3), **changes})


COLUMN = pd.Series([1.0, 2, 3])
WRITTEN_WITH_JAX = {
    "tuple": ({"x0": (0.0, 1.0)}, r"^x0 is a tuple.*np.array\(x0\)"),
    "tuple and matrix": ({"x0": (0, 1), "fun": lambda x: np.eye(2) @ x}, "^x0 is a tuple"),
    "tuple and method": ({"x0": (0, 1), "fun": list, "eq": lambda x: x.sum()}, "^x0 .* eq uses"),
    "tuple and jnp": ({"x0": ((0, 1), (2, 3)), "fun": jnp.exp}, "^x0 is a tuple"),
    "pandas": ({"fun": lambda x: x * COLUMN}, "pandas.*to_numpy"),
    "pandas first": ({"fun": lambda x: COLUMN - x[0]}, "pandas.*to_numpy"),
    "pandas in jnp": ({"fun": lambda x: x * jnp.exp(COLUMN)}, "pandas.*to_numpy"),
    "sparse": ({"fun": lambda x: scipy.sparse.eye_array(3) @ x}, "SciPy sparse.*toarray"),
    "lookup": ({"fun": lambda x: np.ones(3)[jnp.argmax(x)]}, "Index jnp.asarray"),
    "size": ({"fun": lambda x, n: jnp.arange(n), "args": (jnp.array(2),)}, "as a Python int"),
}


@pytest.mark.parametrize("kind", WRITTEN_WITH_JAX)
def test_jax_numpy_is_not_advised_to_those_who_use_it(kind):
    changes, message = WRITTEN_WITH_JAX[kind]
    with pytest.raises(TypeError) as caught:
        mx.solve(**{"fun": squares, "x0": np.ones(3), **changes})
    assert re.search(message, str(caught.value))
    assert "jax.numpy" not in str(caught.value)


@pytest.mark.slow
def test_crossed_bounds_that_are_traced_are_a_status():
    solve = lambda lower: mx.solve(squares, 1.0, bounds=(lower, 2))
    sols = jax.vmap(solve)(jnp.array([0.5, 3]))
    np.testing.assert_array_equal(sols.status, [mx.Status.CONVERGED, mx.Status.INFEASIBLE])
    assert "lower bound exceeds" in sols.message


def test_absolute_is_advised_only_to_those_who_left_it_out():
    message = lambda flag: mx.solve(jnp.abs, 1.0, absolute=flag, method=Descent(0.0)).message
    assert "kinks" in message(True) and "absolute" not in message(True)
    assert "absolute=True" in message(False)


def test_message_under_jit_says_where_to_read_it():
    with pytest.raises(TypeError, match="Return the Solution"):
        jax.eval_shape(lambda x0: mx.solve(squares, x0).message, 1.0)


def test_a_missing_second_derivative_names_the_cure():
    with pytest.raises(NotImplementedError, match="second derivatives of fun"):
        mx.solve(lambda x: jnp.linalg.eigvals(x).real, np.eye(2), method=mx.InteriorPoint())


def test_a_black_box_stands_inside_a_band_and_not_around_it():
    with pytest.raises(TypeError, match=r"mx\.over\(mx\.black_box\(fun\)"):
        mx.black_box(mx.over(lambda x, t: x - t, 0, 1))
