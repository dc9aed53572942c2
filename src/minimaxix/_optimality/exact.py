"""The verdict from exact second derivatives, and the causes that these can show."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._kkt.protocol import Linearise
from .._linalg import staging
from .._linalg.stacks import cut, join
from .._model.problem import Problem
from .._status import Cause, Status
from .._terms.active import is_active
from .check import certify
from .kinks import is_at_kink
from .verdict import Assessment, Candidate, Ending, Verdict, first_of


@dataclass(frozen=True)
class ExactVerdict(Verdict):
    """It evaluates the problem itself, and takes only a guess of the multipliers from the method.

    The two flags are the method's. They also keep a message from advising what has been done.
    """

    linearise: Linearise
    leaves_saddles: bool
    softens: bool

    takes_any_point = True

    def assess(self, problem: Problem, seen: Candidate, is_last: Array) -> tuple[Assessment, Any]:
        view = problem.restricted(seen.chosen)
        given = seen.x, seen.multipliers, is_last, problem.is_nonnegative, self.leaves_saddles
        softness = self.softness(seen)
        return certify(view, self.linearise, *given, 1.0 if softness is None else softness.share)

    @staging.inlined
    def conclude(
        self, problem: Problem, point: Assessment, ending: Ending
    ) -> tuple[Assessment, Array, Array]:
        point, status = _with_all_rows(problem, point, ending.returned.chosen), ending.status
        gave_up = (status == Status.STALLED) | (status == Status.MAX_STEPS)
        saddle = Cause.NEGATIVE_CURVATURE if self.leaves_saddles else Cause.SADDLE
        kink = self._likeliest_kink(problem)
        causes = {
            Cause.BANDWIDTH: point.cause == Cause.BANDWIDTH,
            kink: kink != Cause.NONE and is_at_kink(problem, point, gave_up),
            Cause.PRECISION: gave_up & (point.cause == Cause.PRECISION),
            saddle: (status == Status.STALLED) & (point.cause == Cause.SADDLE),
        }
        # A solve can also end near a kink, by stepping to and fro across it.
        causes_nearby = {Cause.KINK: gave_up & _has_kinks(problem)}
        has_stopped = (status == Status.CONVERGED) | (status == Status.STALLED)
        is_flat = has_stopped & _is_plateau(problem, point, ending.was_sloped)
        status = first_of({Status.FLAT: is_flat}, status)
        return point, status, first_of(causes, first_of(causes_nearby, Cause.NONE))

    def _likeliest_kink(self, problem: Problem) -> Cause:
        if problem.uses("eigh", "eig", "svd"):
            could_soften = not self.softens and any(term.is_softenable for term in problem.terms)
            return Cause.SPECTRUM if could_soften else Cause.HARD_SPECTRUM
        if _has_kinks(problem):
            return Cause.KINK
        return Cause.ROOT if problem.uses("sqrt") else Cause.NONE


def _has_kinks(problem: Problem) -> bool:
    """Other than in terms whose kinks have all been lifted."""
    terms = (term for term in problem.terms if term.may_fall or not term.is_lifted)
    return any(program.has_kinks for term in terms for program in term.programs)


def _is_plateau(problem: Problem, point: Assessment, was_sloped: Array) -> Array:
    """Whether a point without slope may hide lower values, and is not a floor."""
    # A level objective under constraints is the usual way to ask for a feasible point.
    compares = any(program.compares for program in problem.objective_programs)
    is_suspect = compares or problem.n_rows == problem.n_components
    return (point.variation == 0) & (problem.rounds | (is_suspect & ~was_sloped))


def _with_all_rows(problem: Problem, point: Assessment, chosen: Array | None) -> Assessment:
    if chosen is None:
        return point
    view, count = problem.restricted(chosen), problem.n_components

    def scattered(stacked: Array) -> Array:
        each = zip(
            view.split(stacked),
            cut(chosen, *problem.working_counts),
            problem.cones.counts,
            strict=True,
        )
        spread = lambda part, at, size: jnp.zeros(size, part.dtype).at[at].add(part)
        return join(spread(part, at, size) if at.size else part for part, at, size in each)

    rows, multipliers = problem.rows(point.x), scattered(point.multipliers)
    active = scattered(point.active.astype(jnp.int32)) > 0
    if problem.working_counts[0]:
        below = point.value - rows[:count]
        on_top = is_active(multipliers[:count], below, point.scale, point.scale, problem.tol)
        active = join([on_top, *problem.split(active)[1:]])
    return point._replace(rows=rows, multipliers=multipliers, active=active)
