"""What the methods refuse. Nothing here compiles."""

import dataclasses

import numpy as np
import pytest

import minimaxix as mx

KINDS = [mx.QPFree, mx.GradientProjection, mx.SubFeasible, mx.AdaptiveNCP]
CONSTRAINTS = {"ineq": lambda x: x[0], "eq": lambda x: x[1], "bounds": (0, 1)}


@pytest.mark.parametrize(
    "kind, argument, alternative",
    [
        (mx.QPFree, "ineq", "SubFeasible"),
        (mx.QPFree, "bounds", "SubFeasible"),
        (mx.QPFree, "eq", "AdaptiveNCP"),
        (mx.GradientProjection, "eq", "AdaptiveNCP"),
        (mx.SubFeasible, "eq", "AdaptiveNCP"),
    ],
)
def test_a_refusal_names_the_argument_and_a_method_that_takes_it(kind, argument, alternative):
    with pytest.raises(ValueError, match=f"{kind.__name__} cannot take {argument}.*{alternative}"):
        mx.solve(lambda x: x**2, np.ones(2), method=kind(), **{argument: CONSTRAINTS[argument]})


@pytest.mark.parametrize("kind", KINDS)
def test_too_many_variables_for_a_dense_matrix(kind):
    with pytest.raises(ValueError, match="20000 variables"):
        mx.solve(lambda x: x @ x, np.ones(20_000), method=kind())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("value", [-1, np.nan, np.inf, "0.3", None, True, [0.3]])
def test_every_setting_is_checked(kind, value):
    for field in dataclasses.fields(kind):
        with pytest.raises(ValueError, match=f"{kind.__name__}: {field.name} must be"):
            kind(**{field.name: value})


@pytest.mark.parametrize(
    "kind, field, value",
    [
        (mx.QPFree, "sufficient_decrease", 0.5),
        (mx.GradientProjection, "gap_exponent", 0.9),
        (mx.SubFeasible, "correction_weight", 0.5),
        (mx.SubFeasible, "backtrack_factor", 1),
        (mx.AdaptiveNCP, "regularisation_exponent", 1),
        (mx.AdaptiveNCP, "memory", 2.5),
    ],
)
def test_the_papers_ranges_hold(kind, field, value):
    with pytest.raises(ValueError, match=f"{field} must be"):
        kind(**{field: value})


@pytest.mark.parametrize("kind", KINDS)
def test_equal_settings_share_a_compilation_key(kind):
    method = kind(backtrack_factor=np.float64(0.25))
    assert {method} == {kind(backtrack_factor=0.25)} != {kind()}
    assert type(method.backtrack_factor) is float  # a NumPy scalar would widen float32
