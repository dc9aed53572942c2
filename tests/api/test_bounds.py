"""Every way to write `bounds`, and flat values for a dict."""

from collections import OrderedDict

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from reading import task_of
from scipy.optimize import LinearConstraint, NonlinearConstraint

import minimaxix as mx

INF = np.inf
THREE = [(0, 1), (2, None), (None, 5)]


def box(bounds, x0):
    task = task_of(lambda x: x, x0, bounds=bounds)
    sides = zip((task.model.lower, task.model.upper), (-INF, INF), strict=True)
    n = task.model.n
    return [[free] * n if side is None else side.tolist() for side, free in sides]


@pytest.mark.parametrize(
    "bounds",
    [
        THREE,
        tuple(THREE),
        list(map(list, THREE)),
        np.array(THREE),
        np.array([(0, 1), (2, INF), (-INF, 5)]),
        pd.DataFrame([(0, 1), (2, INF), (-INF, 5)]),
        zip([0, 2, None], [1, INF, 5], strict=True),
    ],
)
def test_one_pair_for_each_variable(bounds):
    assert box(bounds, np.zeros(3)) == [[0, 2, -INF], [1, INF, 5]]


def test_pairs_for_a_number_a_matrix_and_a_pytree():
    assert box([(None, 1)], 0.0) == [[-INF], [1]]
    assert box(THREE, np.zeros((3, 1))) == box(THREE, {"a": np.zeros(2), "b": 0.0})


def test_pairs_may_be_traced():
    upper = lambda u: (
        task_of(lambda x: x, np.zeros(3), bounds=[(0, u), (2, None), (0, 10**10)]).model.upper
    )
    assert_array_equal(jax.jit(upper)(4), [4, INF, 1e10])
    upper = lambda u: task_of(lambda x: x, np.zeros(2), bounds=[(0, u), (0, None)]).model.upper
    assert_array_equal(jax.jit(upper)(4), [4, INF])


@pytest.mark.parametrize(
    ("bounds", "lower", "upper"),
    [
        ([(0, 1), (2, 3)], [0, 2], [1, 3]),
        ([(0, 10), (0, 20)], [0, 0], [10, 20]),
        ([(0, None), (None, None)], [0, -INF], [INF, INF]),
        ([(1, 1), (0, 5)], [1, 0], [1, 5]),
        (((0, None), (0, None)), [0, 0], [INF, INF]),
        (((0, 10), (-5, 5)), [0, -5], [10, 5]),
        ([[0, 1], [0, 1]], [0, 0], [1, 1]),
        (((0, 0), (10, 20)), [0, 0], [10, 20]),
        ([(0, 0), (10, 20)], [0, 0], [10, 20]),
        (([0, 1], [2, 3]), [0, 1], [2, 3]),
        (([0, None], [1, None]), [0, -INF], [1, INF]),
        ((np.array([0, 10]), np.array([0, 20])), [0, 10], [0, 20]),
    ],
)
def test_two_variables_without_doubt(bounds, lower, upper):
    assert box(bounds, np.ones(2)) == [lower, upper]


@pytest.mark.parametrize(
    ("bounds", "x0", "lower", "upper"),
    [
        (((0, 10), (0, 20)), [0, 15], [0, 10], [0, 20]),
        ([[0, 10], [0, 20]], [0, 15], [0, 10], [0, 20]),
        (((0, 10), (1, 20)), [5, 5], [0, 10], [1, 20]),
        ([(0, 1), (2, 3)], {"a": 1, "b": 1}, [0, 1], [2, 3]),
        (((0, None), (1, None)), [5, 5], [0, 1], [INF, INF]),
    ],
)
def test_two_variables_in_doubt(bounds, x0, lower, upper):
    with pytest.warns(UserWarning, match=r"(?=.*\(lower, upper\), so x)(?=.*one pair)") as caught:
        assert box(bounds, x0) == [lower, upper]
    assert caught[0].filename.endswith("reading.py")


def test_flat_values_warn_if_a_dict_was_written_in_another_order():
    written, ordered = {"w": 1.0, "h": 20.0, "z": 0.0}, {"h": 20.0, "w": 1.0, "z": 0.0}
    for bounds in [(0, [2, 30, 1]), (0, np.array([2, 30, 1])), [(0, 2), (0, 30), (0, 1)]]:
        for x0 in (written, {"outer": written}):
            with pytest.warns(UserWarning, match=r"bounds is flat.*'h'.*'w'.*'z'"):
                assert box(bounds, x0)[1] == [2, 30, 1]
        assert box(bounds, ordered) == box(bounds, OrderedDict(written))
    assert box((0, written), written)[1] == [20, 1, 0]
    assert box(([0, 0, 0], 40), written) == [[0] * 3, [40] * 3]
    with pytest.warns(UserWarning, match="absolute is flat"):
        task_of(lambda x: {"b": x, "a": -x}, 0.0, absolute=[True, False])
    mask = {"b": True, "a": False}
    assert task_of(lambda x: {"b": x, "a": -x}, 0.0, absolute=mask).model.cones.mirrors[
        0
    ].tolist() == [1, -1]


def test_multistart_reads_bounds_alike():
    starts = {"w": np.ones(4), "h": np.ones(4)}
    with pytest.warns(UserWarning, match="bounds is flat") as caught:
        jax.eval_shape(lambda: mx.multistart(lambda p: p, starts, bounds=(0, [2, 30])))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "given", [LinearConstraint([[1, 1, 1]], 0, 1), NonlinearConstraint(sum, 0, 1)]
)
def test_scipys_constraints_are_not_taken_for_bounds(given):
    with pytest.raises(TypeError, match=r"bounds .*ineq"):
        box(given, np.zeros(3))
