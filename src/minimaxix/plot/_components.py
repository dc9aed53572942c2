"""The components at a solution: the equiripple picture."""

from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from .._api.solution import Solution
from ._common import RING, Axes, axes, draw_maximum, flat, on_host
from ._worst import worst

# Up to this many components, with no abscissa, are separate things and not samples of a curve.
_FEW = 40


def components(solution: Solution, at: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw each component at the solution, mark the active ones, and the maximum.

    If `fun` has bands, this is `worst`. A complex component is drawn as its modulus.

    Args:
        solution: One `Solution`, not a batch.
        at: Where each component belongs on the horizontal axis, such as its frequency; its index
            by default. Gaps in the grid stay open. If `fun` returns several curves over one
            grid, as the rows of a matrix or as leaves, give that grid once.
        ax: The axes to draw on; a new figure by default.

    Returns:
        The axes.
    """
    solution = on_host("solution", solution, is_single=True)
    if at is None and any(band.name.startswith("fun") for band in solution._bands):
        return worst(solution, ax=ax)
    active = flat(solution.active)
    values = flat(jax.tree.map(lambda a: abs(a) if np.iscomplexobj(a) else a, solution.components))
    positions = np.arange(values.size) if at is None else _positions(at, solution.components)
    ax = axes(ax)
    if at is None and values.size <= _FEW:
        ax.plot(positions, values, "o", markersize=4, gid="components")
    else:
        cuts = _breaks(positions)
        curve = (np.insert(a.astype(float), cuts, np.nan) for a in (positions, values))
        ax.plot(*curve, marker="." if values.size <= _FEW else "", lw=1.2, gid="components")
    label = f"active: {np.count_nonzero(active)} of {active.size}"
    ax.plot(positions[active], values[active], "o", label=label, **RING)
    # Only an absolute component can be active at minus the maximum.
    is_two_sided = bool(np.any(flat(solution.multipliers.components)[active] < 0))
    draw_maximum(ax, float(solution.value), True, is_two_sided)
    if at is None:
        _label_indices(ax, solution.components)
    ax.set_ylabel("component value")
    return ax


def _positions(at: Any, components: Any) -> NDArray[np.float64]:
    try:
        grid = flat(at).astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"at must hold numbers, not {type(at).__name__}.") from None
    leaves = jax.tree.leaves(components)
    count = sum(map(np.size, leaves))
    if grid.size != count and any(np.shape(leaf)[-1:] != (grid.size,) for leaf in leaves):
        raise ValueError(
            f"at has {grid.size} entries, but the components have the shapes"
            f" {[np.shape(leaf) for leaf in leaves]}. Give one entry for each component, or for"
            " each position along their last axis."
        )
    return np.resize(grid, count)


def _breaks(positions: NDArray[Any]) -> NDArray[np.intp]:
    """Where a new curve begins: after a step backwards, or one far longer than its neighbours."""
    steps = np.diff(positions)
    if steps.size < 2:
        return np.zeros(0, np.intp)
    lengths = np.pad(np.abs(steps), 1)
    jumps = lengths[1:-1] > 4 * np.maximum(lengths[:-2], lengths[2:])
    return np.flatnonzero(jumps | (steps * np.median(steps) < 0)) + 1


def _label_indices(ax: Axes, components: Any) -> None:
    ax.set_xlabel("component")
    named = isinstance(components, dict) and len(components) <= _FEW
    if named and all(np.isscalar(v) or getattr(v, "ndim", 1) == 0 for v in components.values()):
        ax.set_xticks(range(len(components)), map(str, components))
    else:
        ax.locator_params(axis="x", integer=True)
