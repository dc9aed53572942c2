"""Which point a solve with a band returns when it fails, on scripted rounds."""

from collections import namedtuple

import jax.numpy as jnp
import numpy as np
import pytest

from minimaxix import Status
from minimaxix._driver.planning import Phase, Searches, Traits, first_plan, next_plan
from minimaxix._driver.records import Account, Outcome

Point = namedtuple("Point", "error")
INF = np.inf


@pytest.mark.parametrize(
    ("seen", "true", "returned"),
    [
        ([9, 5, 2, 7], [9, 5, 2, 7], 2),
        ([9, 5, 2, 7], [9, 5, INF, 7], 1),
        ([9, 2, 5, 7], [9, INF, 5, 7], 2),
        ([9, 5, 2, 7], [9, 5, 50, 7], 1),
        ([9, 5, 2, 7], [9, 6, 5.5, 7], 2),
        ([9, 2], [9, 50], 0),
        ([9, 2], [INF, 50], 1),
        ([9, 5, 2], [9, INF, INF], 0),
    ],
)
def test_a_point_that_a_closer_look_spoils_gives_way_to_the_next_best(seen, true, returned):
    """Round k ends at x = k, where a search finds `seen[k]` and a last one `true[k]`."""
    plan, zero = first_plan(jnp.zeros(1), False), jnp.zeros(())
    for count in range(len(seen) + 5):
        is_last = plan.phase == Phase.MEASURE_BEST
        k = int(plan.x[0]) if is_last else count
        value = zero + (true if is_last else seen)[k]
        found = Searches(jnp.full(1, 1.0 * k), zero + 1, value, zero, value - 1)
        account = Account(jnp.int32(count), None, None)
        outcome = Outcome(Point(zero), jnp.int32(Status.CONVERGED), None, account)
        plan = next_plan(plan, outcome, found, jnp.array(False), Traits(), 1e-8, len(seen) - 1)
        if plan.phase == Phase.ENDED:
            break
    assert (plan.phase, plan.status) == (Phase.ENDED, Status.MAX_STEPS)
    assert (plan.latest.x[0], plan.latest.value) == (returned, true[returned])
