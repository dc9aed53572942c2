"""The bands at a solution: their curves, and the points at which they are active."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._api.solution import Solution
from .._terms.band import BandRecord
from ._common import RING, Axes, axes, draw_maximum, on_host


def worst(solution: Solution, band: int | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the function of an `mx.over` at the solution, and mark where it is active.

    An interval gives a curve for each output, with the modulus of a complex one. A box gives a map
    over its first two axes of whatever is largest along the third and among the outputs. A band
    without a grid gives a line for each worst scenario, through its entries of t.

    Args:
        solution: One `Solution`, not a batch.
        band: An index into `solution.worst`. By default the first band, and if that is an
            interval, all the intervals that stand beside it in `fun` or in `ineq`.
        ax: The axes to draw on; a new figure by default.

    Returns:
        The axes.
    """
    solution = on_host("solution", solution, is_single=True)
    bands = solution._bands
    if not bands:
        raise ValueError("solution has no mx.over. For its components, use mx.plot.components.")
    if band is not None and band not in range(-len(bands), len(bands)):
        raise ValueError(f"band must index the {len(bands)} of solution.worst; got {band!r}.")
    first, ax = bands[band or 0], axes(ax)
    is_in_fun = lambda record: record.name.startswith("fun")
    if first.picture is None:
        _scenarios(ax, first)
        return ax
    if first.lower.size > 1:
        _map(ax, first)
        return ax
    intervals = [b for b in bands if b.lower.size == 1 and b.picture is not None]
    beside = [b for b in intervals if is_in_fun(b) == is_in_fun(first)]
    _scale_axis(ax.set_xscale, first, 0)
    _curves(ax, beside if band is None else [first], float(solution.value) * is_in_fun(first))
    ax.set(xlabel="t", ylabel="component value" if is_in_fun(first) else "constraint value")
    return ax


def _nodes(band: BandRecord, axis: int) -> NDArray[np.float64]:
    shares = np.sin(np.linspace(0, np.pi / 2, np.asarray(band.picture).shape[axis])) ** 2
    points = np.asarray(band.lower)[None] + np.outer(shares, band.upper - band.lower)
    return np.asarray(band.as_written(points))[:, axis]


def _scale_axis(set_scale: Any, band: BandRecord, axis: int) -> None:
    if band.chart is not None and band.chart.is_bent[axis]:
        set_scale("log" if band.chart.lower[axis] > 0 else "symlog")


def _scenarios(ax: Axes, band: BandRecord) -> None:
    found = band.worst()
    for t, weight in zip(found.t, found.weights, strict=True):
        ax.plot(np.atleast_1d(t), "o-", label=f"weight {abs(weight):.2g}", gid="scenarios")
    ax.set(xlabel="entry of t", ylabel="worst t")
    if len(found.t):
        ax.legend()


def _curves(ax: Axes, bands: list[BandRecord], level: float) -> None:
    found = [band.worst() for band in bands]
    for band, own in zip(bands, found, strict=True):
        for output, values in enumerate(np.asarray(band.picture).T):
            # The grid need not hit the peaks, so the curve is led through them.
            t = np.r_[_nodes(band, 0), own.t[own.outputs == output].ravel()]
            order, values = np.argsort(t), np.r_[values, own.values[own.outputs == output]]
            ax.plot(t[order], values[order], color=f"C{output}", lw=1.2, gid="components")
    t, values = (np.concatenate([getattr(w, n).ravel() for w in found]) for n in ("t", "values"))
    ax.plot(t, values, "o", label=f"active: {t.size}", **RING)
    draw_maximum(ax, level, level != 0, any(np.any(own.weights < 0) for own in found))


def _map(ax: Axes, band: BandRecord) -> None:
    picture, found = np.asarray(band.picture), band.worst()
    picture = picture.reshape(*picture.shape[:2], -1)
    heights = np.abs(picture) if np.any(found.weights < 0) else picture
    values = np.take_along_axis(picture, np.argmax(heights, axis=2)[..., None], 2)[..., 0]
    filled = ax.contourf(_nodes(band, 0), _nodes(band, 1), values.T, levels=20)
    ax.figure.colorbar(filled, ax=ax)
    ax.plot(found.t[:, 0], found.t[:, 1], "o", clip_on=False, **RING)
    _scale_axis(ax.set_xscale, band, 0)
    _scale_axis(ax.set_yscale, band, 1)
    ax.set(xlabel="t[0]", ylabel="t[1]")
