"""One step of the primal-dual method. docs/methods/interior-point.md explains its parts."""

import jax.numpy as jnp

from ..._kkt.protocol import Linearise
from ..._linalg import staging
from ..._linalg.trees import select
from ..._model.evaluations import Evaluations
from ..._optimality.estimate import estimate, is_roughly_solved
from ..._optimality.report import NewtonStep, Report
from ..._optimality.verdict import first_of
from ..._status import RUNNING, Status
from . import negative_curvature, perturbation, restoration
from .barrier import Barrier, Iterate, Memory
from .directions import correct, predict
from .newton import NEGLIGIBLE_SHIFT, NewtonSystem
from .scaling import scale
from .search import search

# A search that fails under this shift has tried steps too short to matter.
_HOPELESS_SHIFT = 1e6


@staging.inlined
def step(
    barrier: Barrier, linearise: Linearise, iterate: Iterate, memory: Memory
) -> tuple[Iterate, Memory, Report]:
    problem, x = barrier.problem, iterate.x

    # Derivatives, residuals and scaling.
    multipliers = barrier.multipliers(iterate.duals)
    system = linearise(problem, x, multipliers)
    seen = estimate(problem, x, system.rows, multipliers, system, system.curvature)
    at = scale(barrier, system, iterate, memory, seen)
    is_smooth, live = jnp.isfinite(seen.error), problem.live & jnp.isfinite(seen.value)
    is_last = is_roughly_solved(problem, seen)  # the driver then has no use for the step
    live &= ~jnp.asarray(is_last)

    # Factorisation with inertia correction, predictor, corrector.
    on_u = restoration.stiffness(barrier, at)
    newton = NewtonSystem(barrier, system, at, memory, on_u, live & is_smooth, is_last)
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

    report = Report(
        x,
        system.rows,
        multipliers,
        stalled=(moved.fraction == 0) & ~is_perturbed & ~(newton.shift < _HOPELESS_SHIFT),
        infeasible=is_cornered & (newton.shift <= NEGLIGIBLE_SHIFT) & ~moved.is_gaining,
        saddle=is_level,
        status=first_of({Status.STALLED: system.is_incomplete}, RUNNING),
        estimate=seen,
        evaluations=Evaluations(2 + moved.trials, 1, 1),
        newton=NewtonStep(arc.corrector.x, at.gap + predictor.curvature, moved.fraction),
    )
    iterate = iterate._replace(tried=moved.iterate.tried)
    iterate = select(is_perturbed, perturbation.perturb(barrier, iterate, memory), moved.iterate)
    memory = Memory(
        start=memory.start,
        fallback=jnp.where(is_smooth, x, memory.fallback),
        direction=arc.corrector.x,
        stretch=moved.fraction,
        damping=jnp.where(is_perturbed, 0, moved.damping),
        convexity=jnp.where(newton.is_indefinite, newton.shift, memory.convexity),
        trust=arc.trust,
        least_variation=at.scales.least_variation,
        is_first=jnp.array(False),
        is_restoring=restoration.is_needed(barrier, at, predictor.affine, memory.is_restoring),
    )
    return iterate, memory, report
