"""What the pictures share: the axes, and reading solutions into NumPy."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from .._api.solution import History, Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any  # matplotlib is an extra, and is imported only to draw

Runs = Solution | Sequence[Solution] | Mapping[str, Solution]

HIGHLIGHT = "C3"
RING: dict[str, Any] = {"color": HIGHLIGHT, "fillstyle": "none", "markersize": 8, "gid": "active"}


class Run(NamedTuple):
    """One solve, its history cut to the steps taken, and the keywords to draw it with."""

    solution: Solution
    history: History
    style: dict[str, Any]


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("mx.plot needs matplotlib: pip install matplotlib") from error
    return plt.subplots(layout="constrained")[1]


def on_host(name: str, solution: Any, is_single: bool = False) -> Solution:
    if not isinstance(solution, Solution):
        cure = "its .best or .solutions" if hasattr(solution, "best") else "what mx.solve returns"
        raise TypeError(f"{name} takes a Solution, not {type(solution).__name__}. Pass {cure}.")
    if isinstance(solution.status, jax.core.Tracer):
        raise TypeError(f"{name} is traced. Return it from jit, vmap or grad, and plot it there.")
    if is_single and np.ndim(solution.status):
        raise ValueError(
            "solution is a batch. Pick one with jax.tree.map(lambda a: a[i], solution), or pass"
            " the .best of a multistart."
        )
    return jax.device_get(solution)


def flat(tree: Any) -> NDArray[Any]:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def read_runs(name: str, runs: Runs, ax: Axes) -> list[Run]:
    """Every solve in `runs`. The members of a batch share one colour and one label."""
    labelled: Any = [(None, runs)]
    if isinstance(runs, Mapping):
        labelled = runs.items()
    elif isinstance(runs, list | tuple):
        labelled = [(None, run) for run in runs]
    if not labelled:
        raise ValueError(f"{name} is empty. Give at least one Solution.")
    # A second call on the same axes goes on with fresh colours.
    found, used = [], {line.get_color() for line in ax.lines if line.get_gid() == "run"}
    for colour, (label, given) in enumerate(labelled, start=len(used)):
        batch = on_host(name, given)
        if batch.history is None:
            raise ValueError(f"{name} has no history. Solve with history=True.")
        style = {"color": f"C{colour}", "alpha": max(np.size(batch.steps) ** -0.25, 0.2)}
        for count, index in enumerate(np.ndindex(np.shape(batch.steps))):
            solution = _pick(batch, index)
            history = _pick(solution.history, slice(int(solution.steps) + 1))
            found.append(Run(solution, history, {**style, "label": None if count else label}))
    return found


def legend(ax: Axes, **placement: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", **placement)


def draw_maximum(ax: Axes, level: float, is_labelled: bool, is_two_sided: bool) -> None:
    """A dashed line at the maximum, and the legend above it."""
    style: dict[str, Any] = {"color": "0.4", "linestyle": "--", "linewidth": 0.8, "gid": "level"}
    ax.axhline(level, label=f"maximum: {level:.6g}" if is_labelled else None, **style)
    if is_two_sided:
        ax.axhline(-level, **style)
    ax.margins(y=0.2)  # room for the legend
    legend(ax, loc="upper center", ncols=2, frameon=False, borderaxespad=0.2)


def _pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)
