"""Read `bounds`: as (lower, upper), or as SciPy's one pair for each variable."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._terms.complex import from_pairs, is_complex, without_pairs
from .._tracing.program import Layout
from .arrays import Target, filled, is_resorted, is_traced, spread, up_to, warn, warn_of_order
from .start import Start
from .tables import is_table, untabled

_FREE = -np.inf, np.inf
_FORMS = (
    "bounds must be (lower, upper), each None, a scalar or shaped like x0, or SciPy's pairs"
    " [(lo, hi), ...], one for each of the {} variables."
)


def as_bounds(bounds: Any, variables: Layout, dtype: Any, start: Start | None) -> tuple[Any, Any]:
    """The lower and the upper bounds, each flat or `None`."""
    if bounds is None:
        return None, None
    if start is not None and start.complex:
        return _of_complex(bounds, variables, dtype, start)
    target = Target("x0", variables, start is not None and is_resorted(start.given))
    bounds = _as_sequence(bounds, variables.size)
    if _are_pairs(bounds, variables, start):
        sides = [_side_of_pairs(bounds, index, target, dtype) for index in range(2)]
    elif len(bounds) == 2:
        sides = [
            None if side is None else spread("bounds", _matched(side, start), target, dtype, free)
            for side, free in zip(bounds, _FREE, strict=True)
        ]
    else:
        raise ValueError(_FORMS.format(variables.size))
    lower, upper = sides
    if not is_traced(sides):
        _check_order(-np.inf if lower is None else lower, np.inf if upper is None else upper)
    return lower, upper


def _of_complex(bounds: Any, variables: Layout, dtype: Any, start: Start) -> tuple[Any, Any]:
    """A complex bound holds for each part by itself, and a real one for both."""
    flags = start.complex or ()
    layout = without_pairs(variables, flags)
    reals = jax.tree.map(lambda leaf: leaf.real, from_pairs(start.point, flags))
    start, bounds = start._replace(point=reals, complex=None), _as_sequence(bounds, layout.size)
    part = lambda name: jax.tree.map(lambda a: getattr(a, name) if is_complex(a) else a, bounds)
    real, imaginary = (as_bounds(part(name), layout, dtype, start) for name in ("real", "imag"))

    def joined(real: Any, imaginary: Any) -> Any:
        if real is None:
            return None
        xp: Any = jnp if is_traced((real, imaginary)) else np
        parts = zip(layout.split(real), layout.split(imaginary), flags, strict=True)
        return xp.concatenate([xp.ravel(xp.stack([a, b], -1) if f else a) for a, b, f in parts])

    return joined(real[0], imaginary[0]), joined(real[1], imaginary[1])


def _as_sequence(bounds: Any, n: int) -> Any:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's Bounds
        if hasattr(bounds, "A") or hasattr(bounds, "fun"):
            raise TypeError(
                f"bounds limits x itself, and takes no {type(bounds).__name__}. Write each side as"
                " a function for ineq, such as lambda x: A @ x - ub."
            )
        return tuple(b.item() if b.size == 1 else b for b in (bounds.lb, bounds.ub))
    if isinstance(bounds, Iterator):  # zip(lower, upper)
        return list(bounds)
    if isinstance(bounds, tuple | list):
        return bounds
    if getattr(bounds, "shape", None) != (n, 2):
        raise ValueError(_FORMS.format(n))
    if n == 2:
        raise ValueError(
            "bounds is a 2-by-2 array, whose rows could be (lower, upper) or one pair for each"
            " variable. Write tuple(bounds) for the first, and tuple(bounds.T) for the second."
        )
    array = untabled(bounds)
    return array[:, 0], array[:, 1]


def _side_of_pairs(pairs: Any, index: int, target: Target, dtype: Any) -> Any:
    side = [untabled(pair)[index] for pair in pairs]
    if all(entry is None for entry in side):
        return None
    flat = filled(side, (len(side),), dtype, _FREE[index])
    warn_of_order("bounds", flat, target)
    return flat


def _are_pairs(bounds: Any, variables: Layout, start: Start | None) -> bool:
    if len(bounds) != variables.size or not all(map(_is_pair, bounds)):
        return False
    if variables.size != 2:
        return True
    # With two variables both forms are 2 by 2. Arrays always mean (lower, upper).
    if not all(type(row) in (tuple, list) for row in bounds):
        return False
    are_pairs, is_doubtful = _read_two_by_two(bounds, variables.structure.num_nodes == 1, start)
    if is_doubtful:
        (a, b), (c, d) = (["traced" if is_traced(v) else v for v in row] for row in bounds)
        as_sides = f"(lower, upper), so x[0] in [{a}, {c}] and x[1] in [{b}, {d}]"
        as_pairs = f"one pair for each variable, so x[0] in [{a}, {b}] and x[1] in [{c}, {d}]"
        taken, other = (as_pairs, as_sides) if are_pairs else (as_sides, as_pairs)
        warn(
            f"bounds is read as {taken}. It could also be {other}. To leave no doubt, give"
            " (lower, upper) as two arrays, or scipy.optimize.Bounds(lower, upper)."
        )
    return are_pairs


def _read_two_by_two(bounds: Any, is_vector: bool, start: Start | None) -> tuple[bool, bool]:
    """Whether `((a, b), (c, d))` is two pairs, and whether the other reading may be meant."""
    (a, b), (c, d) = bounds
    as_pairs, as_sides = _box((a, c), (b, d)), _box((a, b), (c, d))
    are_tuples = all(type(row) is tuple for row in bounds)
    is_scipy_style = are_tuples and type(bounds) is list
    has_none = any(entry is None for entry in (a, b, c, d))
    # A traced entry is NaN here, so it makes no box empty or degenerate.
    is_empty = lambda box: bool(np.any(box[0] > box[1]))
    is_degenerate = lambda box: bool(np.any(box[0] >= box[1]))
    if is_empty(as_pairs) or np.array_equal(as_pairs, as_sides):
        return False, False
    if is_empty(as_sides):
        return are_tuples, False
    if is_degenerate(as_pairs):
        return False, is_scipy_style and is_degenerate(as_sides)
    if is_vector and is_traced(bounds):
        are_pairs = is_scipy_style and (has_none or is_degenerate(as_sides))
        return are_pairs, not are_pairs and (is_scipy_style or is_degenerate(as_sides))
    if is_vector and (is_scipy_style or np.array_equal(*as_sides)):
        return True, False
    if is_vector and are_tuples and has_none:
        return True, not is_degenerate(as_sides)
    start_suggests_pairs = _contains(as_pairs, start) and not _contains(as_sides, start)
    return False, is_scipy_style or is_degenerate(as_sides) or start_suggests_pairs


def _box(*sides: tuple[Any, Any]) -> np.ndarray:
    number = lambda entry, free: free if entry is None else np.nan if is_traced(entry) else entry
    rows = zip(sides, _FREE, strict=True)
    return np.array([[number(entry, free) for entry in side] for side, free in rows], float)


def _contains(box: np.ndarray, start: Start | None) -> bool:
    """Whether the start, or every one of many, is known to lie in the box."""
    if start is None or is_traced(start.point):
        return False
    points = np.stack(jax.tree.leaves(start.point), axis=-1).reshape(-1, 2)
    return bool(np.all((box[0] <= points) & (points <= box[1])))


def _is_pair(row: Any) -> bool:
    if isinstance(row, tuple | list):
        is_number = lambda v: isinstance(v, int | float) or getattr(v, "shape", None) == ()
        return len(row) == 2 and all(entry is None or is_number(entry) for entry in row)
    return getattr(row, "shape", None) == (2,)


def _matched(side: Any, start: Start | None) -> Any:
    """One side of the bounds, without what it holds for the fields that are no variables."""
    if start is None:
        return side
    if is_table(side) and is_table(start.given) and _are_shuffled(side, start.given):
        warn(
            "bounds has the labels of x0 in another order, and is matched by position. Give each"
            " side as side.reindex(x0.index)."
        )
    if start.partition is None:
        return side
    structure = start.partition.structure
    try:
        return start.partition.split(structure.unflatten(up_to(structure, side)))[0]
    except (TypeError, ValueError):
        return side


def _are_shuffled(first: Any, second: Any) -> bool:
    a, b = (list(getattr(table, "index", ())) for table in (first, second))
    return a != b and set(a) == set(b) and list(range(len(a))) not in (a, b)


def _check_order(lower: Any, upper: Any) -> None:
    lower, upper = np.broadcast_arrays(np.atleast_1d(lower), upper)
    wrong = np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))
    if wrong.size:
        at = wrong[0]
        raise ValueError(
            f"bounds leave no room for variable {at}: lower is {lower[at]} and upper is"
            f" {upper[at]}. Give (lower, upper) with lower <= upper, and infinity for no bound."
        )
