"""The error at each step."""

import numpy as np

from ._common import Axes, Runs, axes, legend, read_runs

_LABELS = {"kkt_error": "KKT error", "value": "max f", "violation": "constraint violation"}

# Beyond this many steps the markers run together.
_MARKED_STEPS = 60


def convergence(
    runs: Runs,
    quantity: str | None = None,
    *,
    optimum: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the progress of one or several solves against the step.

    Args:
        runs: A `Solution` made with `history=True`, batched or not; a list of them; or a dict
            of them, whose keys become the legend.
        quantity: `"kkt_error"`, `"value"` or `"violation"`. The default is the first, or the
            second if `optimum` is given.
        optimum: The known minimum. The value is then drawn as its distance from this.
        ax: The axes to draw on; a new figure by default.

    Returns:
        The axes. Errors have a logarithmic scale, on which an exact zero falls off the bottom.
    """
    if quantity is None:
        quantity = "kkt_error" if optimum is None else "value"
    if not isinstance(quantity, str):
        raise TypeError("quantity must be a string. For several runs, pass one list or dict.")
    if quantity not in _LABELS:
        raise ValueError(f"quantity must be one of {', '.join(_LABELS)}; got {quantity!r}.")
    if optimum is not None and quantity != "value":
        raise ValueError(f"optimum applies to the value, not to {quantity}. Leave one out.")
    ax = axes(ax)
    positive = False
    for run in read_runs("runs", runs, ax):
        y = getattr(run.history, quantity)
        y = y if optimum is None else np.abs(y - float(optimum))
        positive |= bool(np.any(y > 0))
        ax.plot(y, marker="." if y.size <= _MARKED_STEPS else "", gid="run", **run.style)
    if positive and (quantity != "value" or optimum is not None):
        ax.set_yscale("log")
    ax.set(xlabel="step", ylabel=_LABELS[quantity] if optimum is None else "|max f - optimum|")
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    legend(ax)
    return ax
