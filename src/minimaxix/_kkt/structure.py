"""Find a problem's structure, once for each program, and choose the factorisation for it."""

import hashlib
from collections import deque
from collections.abc import Hashable
from functools import lru_cache
from typing import NamedTuple
from weakref import WeakValueDictionary

import jax
import numpy as np

from .._model.patterns import Patterns, colours_of, derivative_patterns, set_apart
from .._model.problem import Problem
from .._model.subset import working_counts
from .._tracing.rewriting import has_spectra
from .._tracing.sparsity import Readings, TooDenseError
from . import general
from .dense import DENSE_LIMIT
from .reordered import Band
from .sparse import Structure

# Up to this many variables a dense step takes under a millisecond, and is the more accurate.
LARGEST_SMALL = 100
# The dense library does about this many operations in the time of one sparse one,
_DENSE_SPEED = 20
# and this many in the time that a sparse step spends on a row.
_OPERATIONS_FOR_A_ROW = 4000
# Up to this bandwidth no other order saves what the calls to the host would cost.
_NARROW = 24
# A factorisation of this many operations takes a noticeable time, about 10 ms.
_NOTICEABLE = 1e7
# One of this many takes minutes, which is too long for the many of a solve.
_MOST_OPERATIONS = 2e11
# The parts of a doubtful matrix: the first, their growth, and the work that shows a trend.
_FIRST_PART, _PART_GROWTH, _TELLING = 2000, 1.25, 1e9
# As many problems as the compiled solvers that are kept, each with a few sets of index arrays.
_PROBLEMS, _VARIANTS = 32, 4


class Choice(NamedTuple):
    """`structure` is `None` for a dense system. The extra `sparse` may offer a better one."""

    structure: Structure | None
    lacks_extra: bool = False


# Equal patterns share one structure, and so one compiled solver.
_structures: WeakValueDictionary[Hashable, Structure] = WeakValueDictionary()


def choose(problem: Problem) -> Choice:
    if problem.n <= LARGEST_SMALL or not _is_worth_a_search(problem):
        return Choice(None)
    is_reusable = all(program.is_reusable for program in problem.programs)
    known = _known(problem.programs, general.is_installed()) if is_reusable else deque()
    constants = jax.tree.leaves(problem.constants)
    for readings, choice in list(known):
        if readings.hold_for(constants):
            return choice
    readings = Readings(constants)
    try:
        choice = _for_patterns(problem, set_apart(*derivative_patterns(problem, readings)))
    except TooDenseError:
        choice = Choice(None)
    known.appendleft((readings, choice))
    return choice


@lru_cache(_PROBLEMS)
def _known(*key: Hashable) -> deque[tuple[Readings, Choice]]:
    return deque(maxlen=_VARIANTS)


def _is_worth_a_search(problem: Problem) -> bool:
    # The rows of bands and of soft spectra are not those of the programs as they stand.
    if type(problem) is not Problem or any(map(has_spectra, problem.programs)):
        return False
    is_quicker = _OPERATIONS_FOR_A_ROW * problem.n_rows < _dense_operations(problem)
    return problem.has_reverse_mode and is_quicker


def _dense_operations(problem: Problem) -> float:
    if problem.n > DENSE_LIMIT:
        return np.inf
    components, inequalities = working_counts(problem)
    rows = (components or problem.n_components) + (inequalities or problem.n_ineq)
    return 2.0 * (rows + 2 * problem.n_eq + problem.n) * problem.n**2


def _for_patterns(problem: Problem, patterns: Patterns) -> Choice:
    band, has_extra = Band.of(patterns.coupling), general.is_installed()
    is_wide = band.width > _NARROW
    key = _digest(patterns), is_wide and has_extra
    structure = _structures.get(key)
    colours = colours_of(patterns, band.order) if structure is None else None
    ordering: Band | general.General = band if structure is None else structure.ordering
    if structure is None and is_wide and has_extra:
        _check_fill(patterns, band)
        ordering = general.General(patterns.coupling, patterns.dense_rows.size)
    lacks_extra = is_wide and not has_extra and band.operations > _NOTICEABLE
    is_slower = _DENSE_SPEED * ordering.operations > _dense_operations(problem)
    if is_slower or ordering.size > DENSE_LIMIT**2:
        return Choice(None, lacks_extra)
    if structure is None:
        structure = _structures[key] = Structure.of(patterns, colours, ordering)
    return Choice(structure, lacks_extra)


def _check_fill(patterns: Patterns, band: Band) -> None:
    """qdldl tells its fill only by factoring, so the work for growing parts is extrapolated."""
    n, size, last = band.order.size, _FIRST_PART, np.inf
    while band.operations > _MOST_OPERATIONS and size < n:
        part = band.order[-size:]
        work = general.General(patterns.coupling[part][:, part], 0).operations + size
        power = np.clip(np.log(work) - np.log(last), 0, None) / np.log(_PART_GROWTH)
        if work > _TELLING and work * (n / size) ** min(power, 3) > _MOST_OPERATIONS:
            raise TooDenseError
        size, last = int(_PART_GROWTH * size), work


def _digest(patterns: Patterns) -> Hashable:
    digest = hashlib.blake2b()
    for matrix in (patterns.jacobian, patterns.hessian):
        digest.update(matrix.indptr.astype(np.int64))
        digest.update(matrix.indices.astype(np.int64))
    return digest.digest(), patterns.jacobian.shape, patterns.dense_rows.tobytes()
