"""The local minima that a multistart found."""

from typing import Any

import numpy as np

from .._api.multistart.result import Multistart
from ._common import HIGHLIGHT, Axes, axes, legend

# Positive values that span more than this ratio get a logarithmic scale.
_WIDE = 30


def minima(result: Multistart, *, ax: Axes | None = None) -> Axes:
    """Draw the distinct minima of a multistart as a staircase, lowest first.

    Each tread is one minimum: its height is the value, and its width is the number of starts
    that reached it. The starts that failed are a grey strip at the right.

    Args:
        result: What `multistart` returned.
        ax: The axes to draw on; a new figure by default.

    Returns:
        The axes.
    """
    if not isinstance(result, Multistart):
        raise TypeError(f"result must come from mx.multistart; got a {type(result).__name__}.")
    found, total = result.distinct(), np.size(result.solutions.status)
    values = np.array([float(solution.value) for solution, _ in found])
    edges = np.cumsum([0, *(count for _, count in found)])
    ax = axes(ax)
    if found:
        best = f"best: {values[0]:.6g}, from {edges[1]} of {total} starts"
        others = f"{len(found) - 1} other minim{'um' if len(found) == 2 else 'a'}"
        _draw_treads(ax, values[:1], edges[:2], color=HIGHLIGHT, label=best, gid="best", zorder=3)
        if len(found) > 1:
            _draw_treads(ax, values[1:], edges[1:], color="C0", label=others, gid="others")
        if values[0] > 0 and values[-1] > _WIDE * values[0]:
            ax.set_yscale("log")
    if failed := total - edges[-1]:
        ax.axvspan(edges[-1], total, color="0.88", label=f"{failed} failed", gid="failed")
    ax.set(xlabel="starts, in order of their result", ylabel="max f")
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    legend(ax, loc="best")
    return ax


def _draw_treads(ax: Axes, values: Any, edges: Any, **style: Any) -> None:
    gaps = np.full(values.size, np.nan)
    x = np.column_stack([edges[:-1], edges[1:], gaps]).ravel()
    y = np.column_stack([values, values, gaps]).ravel()
    # The ticks at the ends separate minima of equal value, and show those that few starts reach.
    ax.plot(x, y, marker="|", markersize=6, linewidth=2, solid_capstyle="butt", **style)
