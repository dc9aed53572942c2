"""One step of the primal-dual method. docs/methods/interior-point.md explains its parts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._kkt.protocol import Linearise, System
from ..._linalg import staging
from ..._linalg.trees import select
from ..._model.evaluations import Evaluations
from ..._optimality.estimate import Estimate, estimate, is_roughly_solved
from ..._optimality.report import NewtonStep, Report
from ..._optimality.verdict import first_of
from ..._status import RUNNING, Status
from . import negative_curvature, perturbation, restoration
from .barrier import Barrier, Iterate, Memory, Pause
from .directions import correct, predict
from .newton import NEGLIGIBLE_SHIFT, NewtonSystem
from .scaling import scale
from .search import search

# A search that fails under this shift has tried steps too short to matter.
_HOPELESS_SHIFT = 1e6


class _Findings(NamedTuple):
    """The part of a `Report` that takes a factorisation."""

    stalled: Array
    infeasible: Array
    saddle: Array
    trials: Array
    newton: NewtonStep


@staging.inlined
def step(
    barrier: Barrier, linearise: Linearise, iterate: Iterate, memory: Memory, is_fixed: bool
) -> tuple[Iterate, Memory, Report]:
    """`is_fixed` says that the functions will be the same at the next step."""
    problem, x = barrier.problem, iterate.x
    multipliers = barrier.multipliers(iterate.duals)
    system = linearise(problem, x, multipliers)
    seen = estimate(problem, x, system.rows, multipliers, system, system.curvature)

    def paused() -> tuple[Iterate, Memory, _Findings]:
        no, zero = jnp.array(False), jnp.zeros((), x.dtype)
        nothing = _Findings(no, no, no, jnp.int32(0), NewtonStep(jnp.zeros_like(x), zero, zero))
        return iterate, memory._replace(pause=jnp.int32(Pause.NOW)), nothing

    moved = lambda: _moved(barrier, system, seen, iterate, memory)
    if not is_fixed:
        is_repeated: Any = False
        iterate, memory, found = moved()
    else:  # a point that seems optimal is most likely the last, and then needs no step
        is_repeated = memory.pause == Pause.NOW
        seems_last = (seen.error <= problem.tol) & (memory.pause == Pause.TO_COME)
        seems_last = (seems_last | is_roughly_solved(problem, seen)) & seen.is_sloped
        iterate, memory, found = staging.cond(seems_last, paused, moved)
    report = Report(
        x,
        system.rows,
        multipliers,
        stalled=found.stalled,
        infeasible=found.infeasible,
        saddle=found.saddle,
        status=first_of({Status.STALLED: system.is_incomplete}, RUNNING),
        estimate=seen,
        evaluations=Evaluations(1 + found.trials, 1, 1),
        newton=found.newton,
        is_repeated=is_repeated,
    )
    return iterate, memory, report


def _moved(
    barrier: Barrier, system: System, seen: Estimate, iterate: Iterate, memory: Memory
) -> tuple[Iterate, Memory, _Findings]:
    at = scale(barrier, system, iterate, memory, seen)
    is_smooth, live = jnp.isfinite(seen.error), barrier.problem.live & jnp.isfinite(seen.value)

    # Factorisation with inertia correction, predictor, corrector.
    on_u = restoration.stiffness(barrier, at)
    newton = NewtonSystem(barrier, system, at, memory, on_u, live & is_smooth)
    predictor = predict(barrier, system, newton, at, memory)
    at_saddle = negative_curvature.is_due(barrier, newton, at, predictor)
    force = negative_curvature.force(newton, at, predictor, at_saddle)
    arc = correct(barrier, system, newton, at, memory, predictor, force)

    # Step length.
    is_cornered = restoration.is_cornered(barrier, at, memory, predictor.curvature)
    is_usable = live & is_smooth & newton.is_valid
    moved = search(
        barrier, system, newton, at, memory, predictor, arc, at_saddle, is_cornered, is_usable
    )
    is_level = perturbation.is_level_start(barrier, at, memory)
    is_perturbed = is_level | ~is_smooth

    found = _Findings(
        stalled=(moved.fraction == 0) & ~is_perturbed & ~(newton.shift < _HOPELESS_SHIFT),
        infeasible=is_cornered & (newton.shift <= NEGLIGIBLE_SHIFT) & ~moved.is_gaining,
        saddle=is_level,
        trials=1 + moved.trials,
        newton=NewtonStep(arc.corrector.x, at.gap + predictor.curvature, moved.fraction),
    )
    iterate = iterate._replace(tried=moved.iterate.tried)
    iterate = select(is_perturbed, perturbation.perturb(barrier, iterate, memory), moved.iterate)
    memory = Memory(
        start=memory.start,
        fallback=jnp.where(is_smooth, seen.x, memory.fallback),
        direction=arc.corrector.x,
        stretch=moved.fraction,
        damping=jnp.where(is_perturbed, 0, moved.damping),
        convexity=jnp.where(newton.is_indefinite, newton.shift, memory.convexity),
        trust=arc.trust,
        least_variation=at.scales.least_variation,
        is_first=jnp.array(False),
        is_restoring=restoration.is_needed(barrier, at, predictor.affine, memory.is_restoring),
        pause=jnp.where(memory.pause == Pause.NOW, jnp.int32(Pause.OVER), memory.pause),
    )
    return iterate, memory, found
