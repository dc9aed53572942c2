"""Seeded random problems with a known optimum."""

import numpy as np
import pytest

from benchmarks import generated, judge
from benchmarks.generated import KINDS, SHAPES


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", SHAPES[:4], ids=str)
def test_the_optimum_is_reached(shape, kind):
    counts = generated.tally(shape, kind, count=60, seed=0)
    assert counts["false success"] == counts["honest failure"] == 0
    # Nonconvex rows may have other local minima.
    assert counts["solved"] >= (60 if kind in ("convex", "degenerate") else 58)


@pytest.mark.parametrize("kind", KINDS)
def test_the_planted_point_is_stationary_and_a_nearby_one_is_not(kind):
    rng = np.random.default_rng(1)
    for _ in range(5):
        instance = generated.generate(rng, SHAPES[3], kind)
        assert judge.is_stationary(generated.as_problem(instance), instance.data.centre)
        assert not judge.is_stationary(generated.as_problem(instance), instance.data.centre + 0.01)
