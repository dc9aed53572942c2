"""A solve as `vmap` runs it."""

from dataclasses import replace
from functools import partial

from jax import Array

from .._linalg.batches import FUSES_LOOPS, case_by_case, in_groups, loops_over_batches
from .._linalg.cholesky import UNROLLED_ORDER
from .._linalg.products import TINY
from .._methods.interior_point import InteriorPoint
from .._model.problem import Problem
from .._tracing.selection import is_elementary
from .records import Outcome, Settings
from .rounds import run


def run_in_batch(settings: Settings, problem: Problem, x0: Array, max_steps: Array) -> Outcome:
    """`run`, with the rule for `vmap` that suits the device and the problem."""
    given = problem, x0, max_steps
    if is_grouped(settings, problem):
        return in_groups(partial(run, replace(settings, is_grouped=True)), problem.live, *given)
    return case_by_case(partial(run, settings), *given, always=settings.method._is_on_host)


def is_grouped(settings: Settings, problem: Problem) -> bool:
    is_smooth = not (settings.has_hard_kinks or any(term.is_softenable for term in problem.terms))
    return FUSES_LOOPS and loops_over_batches() and is_smooth and is_tiny(settings, problem)


def is_tiny(settings: Settings, problem: Problem) -> bool:
    """Whether launching its kernels costs a CPU more than their arithmetic, so that cases gain by
    sharing them. None calls LAPACK, where two batched calls can deadlock.
    """
    is_plain = settings.method == InteriorPoint() and not (settings.verbose or problem.searched)
    is_plain &= settings.history_length is None and problem.handle is None
    is_small = problem.n + 2 <= UNROLLED_ORDER and problem.n * problem.n_rows <= TINY
    return is_plain and is_small and all(is_elementary(each, TINY) for each in problem.programs)
