"""Choose the KKT system and the working sets, from a pattern found once for each program."""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakValueDictionary

import jax
import numpy as np

from .._model.problem import Problem
from .._terms.working_set import working_count
from .._tracing.sparsity import Readings, TooDenseError, digest_of, remembered
from . import general
from .banded import Banded
from .declared import Declared
from .dense import DENSE_LIMIT
from .detected import Detected
from .patterns import LARGEST_SMALL, Patterns, colours_of, derivative_patterns, set_apart
from .protocol import Factoriser
from .shifted import Shifted, with_shifts

FACTORISERS: tuple[type[Factoriser], ...] = Banded, general.General
# The dense library does about this many operations in the time of one sparse one,
_DENSE_SPEED = 20
# and this many in the time that a sparse step spends on a row.
_OPERATIONS_FOR_A_ROW = 4000
# A factorisation of this many operations takes a noticeable time, about 10 ms.
_NOTICEABLE = 1e7
# Above this many variables a dense step takes a second, so a sparse problem stays as it is if
# lifting its kinks would make it dense.
_LARGEST_DENSE_LIFT = 2000
_INSTALL = "Install the general sparse factorisation with pip install qdldl"


class _Choice(NamedTuple):
    structure: Detected | None  # `None` for a dense system
    lacks_extra: bool = False  # whether the extra `sparse` may offer a better one


# Equal patterns share one structure, and so one compiled solver.
_structures: WeakValueDictionary[Hashable, Detected] = WeakValueDictionary()


def with_structure(problem: Problem, bandwidth: int | None) -> Problem:
    """The problem with its kinks lifted, its `structure` and its `working_counts`."""
    if bandwidth is not None:  # a lifted kink could couple more than has been declared
        return replace(problem, structure=Declared(min(bandwidth, problem.n - 1)))
    counts = [working_count(rows, problem.n) for rows in (problem.n_components, problem.n_ineq)]
    choose = lambda problem: _choose(replace(problem, working_counts=(counts[0], counts[1])))
    exact, problem = problem, problem.lifted()
    structure, lacks_extra = choose(wider := with_shifts(problem))
    is_costly = structure is None and problem.n > _LARGEST_DENSE_LIFT
    if is_costly and any(term.is_lifted for term in problem.terms) and choose(exact).structure:
        (structure, lacks_extra), problem, wider = choose(exact), exact, exact
    if structure is None and problem.n > DENSE_LIMIT:
        raise ValueError(_refusal(problem, lacks_extra))
    if lacks_extra:
        advice = f"The problem is sparse but has no small bandwidth, which is slow. {_INSTALL}."
        warnings.warn(advice, stacklevel=5)
    if structure is not None:
        ends = np.cumsum(problem.cones.sizes)
        for part in np.searchsorted(ends, structure.patterns.dense_rows, side="right"):
            counts[part : part + 1] = [0]
    if structure is None and not any(counts):
        return problem
    found = Shifted(structure) if structure and wider.n > problem.n else structure
    return replace(problem, structure=found, working_counts=(counts[0], counts[1]))


def _choose(problem: Problem) -> _Choice:
    is_quicker = _OPERATIONS_FOR_A_ROW * problem.n_rows < _dense_operations(problem)
    if problem.n <= LARGEST_SMALL or not (is_quicker and problem.modes.reverse):
        return _Choice(None)

    def find(readings: Readings) -> _Choice:
        try:
            return _for_patterns(problem, set_apart(*derivative_patterns(problem, readings)))
        except TooDenseError:
            return _Choice(None)

    constants, terms = jax.tree.flatten(problem.groups)
    key = terms, problem.n_rows, general.is_installed()
    return remembered(find, problem.programs, constants, *key)


def _dense_operations(problem: Problem) -> float:
    if problem.n > DENSE_LIMIT:
        return np.inf
    components, inequalities = problem.working_counts
    rows = (components or problem.n_components) + (inequalities or problem.n_ineq)
    return 2.0 * (rows + 2 * problem.n_eq + problem.n) * problem.n**2


def _for_patterns(problem: Problem, patterns: Patterns) -> _Choice:
    is_wide, has_extra = patterns.bandwidth > general.NARROW, general.is_installed()
    arrays = [a for matrix in patterns[:2] for a in (matrix.indptr, matrix.indices)]
    digests = (digest_of(array.astype(np.int64)) for array in (*arrays, patterns.dense_rows))
    key = *digests, problem.cones.sizes, is_wide and has_extra
    if (structure := _structures.get(key)) is None:
        colours, plans = colours_of(patterns), (kind.plan(patterns) for kind in FACTORISERS)
        cheapest = min(filter(None, plans), key=lambda plan: plan.operations)
        structure = _structures[key] = Detected(patterns, problem.cones.sizes, colours, cheapest)
    operations = structure.factoriser.operations
    is_slower = _DENSE_SPEED * operations > _dense_operations(problem)
    is_refused = is_slower or structure.factoriser.size > DENSE_LIMIT**2
    lacks_extra = is_wide and not has_extra and operations > _NOTICEABLE
    return _Choice(None if is_refused else structure, lacks_extra)


def _refusal(problem: Problem, lacks_extra: bool) -> str:
    size = f"x0 has {problem.n} variables, and"
    if lacks_extra:
        return f"{size} the problem is sparse but has no small bandwidth. {_INSTALL}."
    return (
        f"{size} no sparse structure was found: InteriorPoint then forms dense"
        f" n-by-n matrices and takes at most {DENSE_LIMIT}. If only nearby variables are coupled"
        " and there is no lax.while_loop, use method=mx.InteriorPoint(bandwidth=b). Otherwise use"
        " method=mx.Smoothing(), or mx.QuasiNewton() for up to some hundreds of rows."
        " The manual's page on large problems lists what makes a problem dense, such as a nonlinear"
        " function of a long sum, a traced index array, or a loop that could be a jax.vmap."
    )
