"""The patterns of a problem's Jacobian and Hessian, and the colours that read their entries."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._linalg.stacks import join
from .._model.directional import along
from .._model.problem import Problem
from .._terms.softening import Softness
from .._tracing.sparsity import Readings, Sets, TooDenseError, pattern_of

# Up to this many variables a dense step takes under a millisecond, and is the more accurate.
LARGEST_SMALL = 100
# Products with more than this share of n vectors save too little over dense derivatives.
_WORTHWHILE = 0.25
# Nor are rows sparse with more entries than this on average, whatever n is.
_LONGEST = 256
# So many rows and so many variables may be dense. The work for them grows as the square.
MOST_DENSE = 128
# A row or a variable with no more entries than this costs less inside the pattern than apart.
_SHORT = 16
# The products of two entries of one row may fill about a gigabyte.
_MOST_PAIRS = 10**8


class Patterns(NamedTuple):
    """Where the derivatives can differ from zero. An *output* is one of `fun`, `ineq` or `eq`.

    Attributes:
        jacobian: Of the outputs, with nothing in the dense rows.
        hessian: Of the Lagrangian, symmetric and with its whole diagonal.
        dense_rows: The outputs that have too many entries, such as a sum.
        border: The variables that meet too many others, such as a final time.
        coupling: Of `H + J'J`, with only the diagonal for the border.
        order: That of Cuthill and McKee, or `None` if the variables' own is as good.
        bandwidth: Of `coupling` in that order.
    """

    jacobian: Sets
    hessian: Sets
    dense_rows: np.ndarray
    border: np.ndarray
    coupling: Sets
    order: np.ndarray | None
    bandwidth: int


def derivative_patterns(problem: Problem, readings: Readings) -> tuple[Sets, Sets]:
    """Of the Jacobian of the outputs and of the Hessian. It may raise `TooDenseError`."""
    constants, structure = jax.tree.flatten(problem.groups)

    def products(constants: Any, states: Any, x: Any, multipliers: Any, direction: Any) -> Any:
        given = replace(problem, groups=jax.tree.unflatten(structure, constants))
        anywhere = Softness(jnp.ones((), x.dtype), jnp.stack([x] * 2))
        given = given.with_terms(t.at_softness(anywhere) if t.is_lifted else t for t in given.terms)
        _, slopes, curvature = along(given.with_states(states).groups, x, multipliers, direction)
        return join(slopes), curvature

    vector = lambda size: jax.ShapeDtypeStruct((size,), problem.dtype)
    x, multipliers = vector(problem.n), list(map(vector, problem.cones.sizes))
    with jax.numpy_dtype_promotion("standard"):
        states = jax.eval_shape(lambda x: problem.begun(x).states, x) if problem.searched else []
        types = list(map(jax.typeof, constants))
        traced = jax.make_jaxpr(products)(types, states, x, multipliers, x)
    longest = min(int(_WORTHWHILE * problem.n), _LONGEST)
    jacobian, hessian = pattern_of(traced, constants, readings, longest)
    return jacobian, hessian


def set_apart(jacobian: Sets, hessian: Sets) -> Patterns:
    """The patterns with their dense rows and variables named. It may raise `TooDenseError`."""
    (count, n), diagonal = jacobian.shape, sparse.eye_array(hessian.shape[0], dtype=bool)
    dense_rows = _outliers(np.diff(jacobian.indptr))
    jacobian = _all_but(count, dense_rows) @ jacobian
    if np.sum(np.diff(jacobian.indptr).astype(float) ** 2) > _MOST_PAIRS:
        raise TooDenseError
    hessian = (hessian + hessian.T + diagonal).tocsr()
    coupling = (hessian + jacobian.T @ jacobian).tocsr()
    inner = _all_but(n, border := _outliers(np.diff(coupling.indptr)))
    matrices = jacobian, hessian, (inner @ coupling @ inner + diagonal).tocsr()
    for matrix in matrices:
        matrix.sort_indices()
    order = reverse_cuthill_mckee(matrices[2], symmetric_mode=True).astype(np.int32)
    entries = np.stack(matrices[2].nonzero())
    own, reordered = (int(np.max(a - b)) for a, b in (entries, np.argsort(order)[entries]))
    ordering = (None, own) if own <= reordered else (order, reordered)
    return Patterns(*matrices[:2], dense_rows, border, matrices[2], *ordering)


def colours_of(patterns: Patterns) -> np.ndarray:
    """A colour for each variable, such that no row holds two of one colour; greedily, in order.

    One product with all the variables of a colour then reads all their columns (Curtis, Powell and
    Reid, 1974). The border's rows of the Hessian are read from its columns, so they do not count.
    """
    n = patterns.coupling.shape[0]
    inner = _all_but(n, patterns.border)
    columns = (sparse.vstack([patterns.jacobian, inner @ patterns.hessian]) @ inner).tocsc()
    ends, rows = columns.indptr.tolist(), columns.indices.tolist()
    used, colours = [0] * columns.shape[0], np.zeros(n, np.int32)  # for each row, a bit a colour
    most = _WORTHWHILE * n - patterns.border.size - patterns.dense_rows.size
    for variable in range(n) if patterns.order is None else patterns.order.tolist():
        own, taken = rows[ends[variable] : ends[variable + 1]], 0
        for row in own:
            taken |= used[row]
        free = ~taken & (taken + 1)
        for row in own:
            used[row] |= free
        colours[variable] = free.bit_length() - 1
    if colours.max() >= min(most, _MOST_PAIRS / columns.shape[0]):
        raise TooDenseError
    colours[patterns.border] = colours.max() + 1 + np.arange(patterns.border.size)
    return colours


def _outliers(lengths: np.ndarray) -> np.ndarray:
    """The longest few, where a product for each saves more colours than it costs."""
    longest = np.argsort(-lengths, kind="stable")[: MOST_DENSE + 1]
    left = np.maximum(np.pad(lengths[longest], (0, 1))[: MOST_DENSE + 1], _SHORT)
    return np.sort(longest[: np.argmin(left + np.arange(left.size))]).astype(np.int32)


def _all_but(size: int, indices: np.ndarray) -> Sets:
    """The identity, less these entries."""
    kept = np.delete(np.arange(size), indices)
    return sparse.csr_array((np.ones(kept.size, bool), (kept, kept)), (size, size))
