"""A problem in two variables as a map."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._api.cache import compiled
from .._api.modules import variables_only
from .._api.solve import Functions
from .._api.start import read_start
from .._api.task import Task, prepare
from .._tracing.program import Layout
from ._common import Axes, Run, Runs, axes, flat, legend, read_runs

# Unequal, so that the diagonal kink of a symmetric problem does not run through grid points.
_COLUMNS, _ROWS = 241, 240
_LEVELS = 14
# Ranges that differ more than this would make a sliver, and hardly share a unit.
_NARROWEST = 4
_LEGEND_COLUMNS, _LEGEND_ROW = 2, 0.1  # a row's height, as a share of the map's
_REPEATS = 8  # kinks are lost beside a component that is repeated this often


class Survey(NamedTuple):
    """The problem at each point of the grid."""

    value: Any
    winner: Any  # the index of the largest component
    lead: Any  # how far it lies above the next
    excess: Any  # positive where an inequality or a bound is violated
    equalities: Any


def landscape(
    fun: Functions,
    xlim: tuple[float, float],
    ylim: tuple[float, float],
    *,
    args: tuple[Any, ...] = (),
    ineq: Functions | None = None,
    eq: Functions | None = None,
    bounds: Any = None,
    absolute: Any = False,
    paths: Runs | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the contours of `max(fun(x))` in two variables, with its kinks and its constraints.

    Kinks, where the largest component changes, are solid lines, and equalities are dashed. The
    region outside the inequalities and bounds is hatched. The contours follow quantiles, so
    that a steep wall does not take them all. Both axes have one scale, so that a disc is round,
    unless one range is over four times the other.

    Args:
        fun: As for `solve`. It gets x as an array of two, or structured like the x of `paths`.
        xlim: The range of the first variable.
        ylim: The range of the second.
        args: As for `solve`.
        ineq: As for `solve`.
        eq: As for `solve`.
        bounds: As for `solve`.
        absolute: As for `solve`.
        paths: Solves made with `history=True`, given as for `convergence`. Each is drawn from a
            ring at its start to a star at its result, or a cross if it failed.
        ax: The axes to draw on; a new figure by default.

    Returns:
        The axes.
    """
    xs, ys = _samples("xlim", xlim, _COLUMNS), _samples("ylim", ylim, _ROWS)
    ax = axes(ax)
    runs = [] if paths is None else read_runs("paths", paths, ax)
    starts = [read_start("paths", run.solution.x) for run in runs]
    layouts = [Layout.of(start.point) for start in starts] or [Layout.of(np.zeros(2))]
    if sizes := {layout.size for layout in layouts} - {2}:
        raise ValueError(
            f"paths has {min(sizes)} variables, and a landscape shows 2. Leave paths out, and"
            " draw a slice: lambda p: fun(x.at[:2].set(p))."
        )
    problem = {"args": args, "ineq": ineq, "eq": eq, "bounds": bounds, "absolute": absolute}
    task = prepare(fun, layouts[0], jnp.result_type(float), starts[0] if runs else None, **problem)
    if task.model.searched:
        raise TypeError("A landscape takes no mx.over. Pass the function on a grid of t instead.")
    survey = jax.device_get(compiled(_survey, task)(task, np.stack(np.meshgrid(xs, ys), axis=-1)))

    _draw_values(ax, xs, ys, np.ma.masked_invalid(survey.value))
    _draw_kinks(ax, xs, ys, survey)
    _draw_constraints(ax, xs, ys, survey)
    for run in runs:
        _draw_path(ax, run)
    ax.set(xlim=xlim, ylim=ylim, xlabel="$x_0$", ylabel="$x_1$")
    if 1 / _NARROWEST <= np.ptp(xs) / np.ptp(ys) <= _NARROWEST:
        ax.set_aspect("equal")
    _legend_above(ax)
    return ax


def _samples(name: str, limits: Any, count: int) -> Any:
    if np.shape(limits) != (2,) or not -np.inf < limits[0] < limits[1] < np.inf:
        raise ValueError(f"{name} must be (low, high), finite and in that order; got {limits!r}.")
    return np.linspace(float(limits[0]), float(limits[1]), count)


def _survey(task: Task, points: Array) -> Survey:
    problem, _ = task.problem(points[0, 0])
    lower, upper = problem.bounds()

    def at(x: Array) -> Survey:
        f, c, h = problem.split(problem.rows(x))
        # Strictly below, so that a repeated component is no kink. Without top_k, XLA may compute
        # f twice with different rounding, and the largest then seems to lie below itself.
        top, order = lax.top_k(f, min(f.size, _REPEATS))
        lead = top[0] - jnp.max(jnp.where(top < top[0], top, -jnp.inf))
        excess = jnp.max(jnp.hstack([c, lower - x, x - upper]))
        return Survey(jnp.max(f), order[0], lead, excess, h)

    return lax.map(jax.vmap(at), points)  # a row at a time, for problems with many components


def _legend_above(ax: Axes) -> None:
    """A map has no empty corner."""
    if rows := math.ceil(len(ax.get_legend_handles_labels()[0]) / _LEGEND_COLUMNS):
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
        legend(ax, ncols=_LEGEND_COLUMNS, frameon=False, **place)
        # A title makes way for inset axes, but not for a legend.
        ax.inset_axes((0, 1, 1, rows * _LEGEND_ROW)).set_axis_off()


def _draw_values(ax: Axes, xs: Any, ys: Any, value: Any) -> None:
    from matplotlib import colormaps

    if value.count() == 0:
        raise ValueError("fun is NaN or infinite all over xlim and ylim. Move them to its domain.")
    # The lowest bands are narrower, to show the minimum.
    levels = np.unique(np.quantile(value.compressed(), np.linspace(0, 1, _LEVELS + 1) ** 2))
    if levels.size > 1:
        shades = colormaps["Greys"](np.linspace(0.55, 0.1, levels.size - 1))
        filled = ax.contourf(xs, ys, value, levels, colors=shades, zorder=0)
        filled.set_gid("values")
        ax.contour(filled, colors="w", linewidths=0.5, linestyles="-", zorder=0.5)
        bar = ax.figure.colorbar(filled, ax=ax, format="%.3g", label="max f", pad=0.02)
        bar.ax.tick_params(labelsize="small")


def _draw_kinks(ax: Axes, xs: Any, ys: Any, survey: Survey) -> None:
    lead = np.ma.masked_invalid(np.where(np.isfinite(survey.value), survey.lead, np.nan))
    winners = np.unique(survey.winner[np.isfinite(survey.value)])
    # Each kink has a winner on both sides, so the last one adds nothing.
    for index in winners[:-1]:
        margin = np.ma.where(survey.winner == index, lead, -lead)
        _draw_zero(ax, xs, ys, margin, "kinks", colors="0.15", linewidths=0.8)


def _draw_constraints(ax: Axes, xs: Any, ys: Any, survey: Survey) -> None:
    excess = np.ma.masked_invalid(survey.excess)
    if np.any(excess > 0):
        veil: dict[str, Any] = {"colors": [(1, 1, 1, 0.5)], "hatches": ["//"], "zorder": 1}
        outside = ax.contourf(xs, ys, excess, [np.finfo(float).tiny, np.inf], **veil)
        outside.set(gid="infeasible", edgecolor="0.7", linewidth=0)
        _draw_zero(ax, xs, ys, excess, "boundary", colors="0.4", linewidths=1.5)
    for equality in np.moveaxis(survey.equalities, -1, 0):
        _draw_zero(ax, xs, ys, equality, "equality", colors="k", linestyles="--", linewidths=1.5)


def _draw_zero(ax: Axes, xs: Any, ys: Any, z: Any, gid: str, **style: Any) -> None:
    z = np.ma.masked_invalid(z)
    if np.any(z < 0) and np.any(z > 0):
        ax.contour(xs, ys, z, [0], zorder=1.5, **style).set_gid(gid)


def _draw_path(ax: Axes, run: Run) -> None:
    steps = len(run.history.value)
    points = np.hstack([leaf.reshape(steps, -1) for leaf in jax.tree.leaves(run.history.x)])
    ax.plot(*points.T, marker=".", markersize=5, linewidth=1.2, gid="run", **run.style)
    ax.plot(*points[0], "o", color=run.style["color"], markerfacecolor="w", gid="start")
    end = flat(variables_only(run.solution).x)
    marker = {"marker": "*", "markersize": 13} if run.solution.success else {"marker": "X"}
    ax.plot(*end, color="k", markerfacecolor="w", zorder=3, gid="end", **marker)
