"""Equinox modules as `x0` and in `args`: floating arrays vary, and the rest is left alone."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reading import rows_at, task_of

import minimaxix as mx


class Model(eqx.Module):
    weights: jax.Array
    order: jax.Array
    power: int = 2
    shift: float = 1.0
    is_on: bool = True
    name: str = "model"
    activation: Callable = jnp.positive

    def __call__(self, target):
        assert self.name == "model" and self.is_on is True
        errors = self.activation(self.weights)[self.order] - target
        return jnp.sum(errors**self.power) + self.shift * 2**-self.power


START = Model(jnp.zeros(2), jnp.array([1, 0]))
TARGET = np.array([3.0, 5.0])  # so the weights are (5, 3), and the value is 1/4


def loss(model, target):
    return model(target)


def solve(target=TARGET, **options):
    return mx.solve(loss, START, args=(target,), bounds=(-9, 9), history=True, **options)


def assert_fields_kept(model):
    assert (model.power, model.shift, model.is_on, model.name) == (2, 1.0, True, "model")
    assert type(model.power) is int and model.activation is jnp.positive
    assert model.order.dtype == START.order.dtype and np.all(np.asarray(model.order) == [1, 0])


def test_only_floating_arrays_are_optimised():
    sol = solve()
    assert_allclose([*sol.x.weights, sol.value, sol.x(TARGET)], [5, 3, 0.25, 0.25], atol=1e-6)
    assert_fields_kept(sol.x)
    assert isinstance(sol, mx.Solution) and "CONVERGED" in repr(sol)
    assert_allclose(sol.history.x.weights[sol.steps], [5, 3], atol=1e-6)
    assert sol.history.x.order is None and sol.multipliers.lower.power is None
    assert_fields_kept(jax.jit(lambda sol: sol)(sol).x)
    resumed = jax.eval_shape(lambda sol: solve(warm_start=sol), sol)
    assert jax.tree.structure(resumed) == jax.tree.structure(sol)


def test_a_landscape_takes_the_path_of_a_module():
    from matplotlib.figure import Figure

    ax = Figure().add_subplot()
    mx.plot.landscape(loss, (-1, 6), (-1, 6), args=(TARGET,), paths=solve(), ax=ax)
    (end,) = (line for line in ax.lines if line.get_gid() == "end")
    assert_allclose(end.get_xydata(), [[5, 3]], atol=1e-6)


@pytest.mark.slow
def test_warm_start_vmap_and_grad():
    assert solve(warm_start=solve()).steps < solve().steps
    batch = jax.vmap(solve)(np.stack([TARGET, -TARGET]))
    assert_allclose(batch.x.weights, [[5, 3], [-5, -3]], atol=1e-6)
    assert_fields_kept(jax.tree.map(lambda leaf: leaf[1], batch).x)
    assert_allclose(jax.jacrev(lambda t: solve(t).x.weights)(TARGET), [[0, 1], [1, 0]], atol=1e-6)


def test_multistart():
    stacked = eqx.filter_vmap(lambda w: Model(w, START.order))(jnp.arange(6.0).reshape(3, 2))
    for starts in (stacked, Model(stacked.weights, START.order)):
        result = mx.multistart(loss, starts, args=(TARGET,))
        assert_allclose(result.solutions.x.weights, [[5, 3]] * 3, atol=1e-6)
        ((minimum, count),) = result.distinct()
        assert count == 3 and minimum.x(TARGET) == pytest.approx(0.25)
        for model in (result.best.x, result.solutions.x, minimum.x):
            assert_fields_kept(model)
    with pytest.raises(ValueError, match="differs from start to start"):
        mx.multistart(loss, Model(stacked.weights, jnp.eye(3, 2, dtype=int)), args=(TARGET,))


@pytest.mark.parametrize(
    "upper",
    [
        Model(np.array([1, 2]), START.order),
        jax.tree.map(lambda w: w + np.array([1, 2]), eqx.filter(START, eqx.is_inexact_array)),
    ],
)
def test_bounds_as_a_module(upper):
    fun = lambda x: x["model"](x["target"])
    task = task_of(fun, {"model": START, "target": 1}, bounds=(0, {"model": upper, "target": 7}))
    assert task.model.upper.tolist() == [1, 2, 7]
    assert task_of(loss, START, args=(TARGET,), bounds=(None, upper)).model.upper.tolist() == [1, 2]


def test_modules_in_args_and_from_the_library():
    assert_allclose(rows_at(lambda x, model: model(x), TARGET, args=(START,)), 34.25)
    network = eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0))
    both = eqx.nn.Sequential([network, eqx.nn.Dropout(0.5, inference=True)])
    expected = network(jnp.ones(1))
    assert task_of(lambda net: net(jnp.ones(1)), both).model.n == 7
    assert_allclose(rows_at(lambda net: net(jnp.ones(1)), both), expected)
    assert_allclose(rows_at(lambda x, net: net(x), [1.0], args=(both,)), expected)


class Line(eqx.Module):
    slope: float
    degree: int


class Pair(NamedTuple):
    a: int
    b: float


@pytest.mark.parametrize(
    ("x0", "size"),
    [(3, 1), ([1, 2], 2), ({"a": 1}, 1), (Pair(1, 2.0), 2), (Line(0.5, 1), 1), (Line(1, 1), 2)],
)
def test_plain_numbers_are_variables_where_nothing_else_can_be_meant(x0, size):
    assert task_of(lambda x: x, x0).model.n == size
