"""What the pictures draw, read back from the axes and compared with closed forms."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import minimaxix as mx

BOX = (-2, 2), (-2, 2)
GRID = np.cos(np.linspace(np.pi, 0, 61))
STARTS = np.array([[1.5, -1.0], [-1.0, 1.5]])


def wells(p):
    """The larger squared distance from (1, 0) and (-1, 0): least at 0, with a kink on u = 0."""
    return {"left": (p["u"] + 1) ** 2 + p["v"] ** 2, "right": (p["u"] - 1) ** 2 + p["v"] ** 2}


def two_basins(x):
    """Minima of 0 at x = 2 and of 1 at x = -2."""
    return jnp.where(x > 0, (x - 2) ** 2, (x + 2) ** 2 + 1)


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.draw_without_rendering()  # warnings from the scales and the legend come only here


@pytest.fixture(scope="module")
def batch():
    solve = lambda x: mx.solve(wells, {"u": x[0], "v": x[1]}, history=True)
    return jax.vmap(solve)(STARTS)


@pytest.fixture(scope="module")
def single(batch):
    return jax.tree.map(lambda leaf: leaf[0], batch)


@pytest.fixture(scope="module")
def cubic():
    """The error of the best quadratic fit to t^3 is T_3(t) / 4."""
    return mx.solve(lambda c: GRID**3 - jnp.polyval(c, GRID), np.zeros(3), absolute=True)


def drawn(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def vertices(ax, gid):
    return np.vstack([path.vertices for artist in drawn(ax, gid) for path in artist.get_paths()])


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.slow
def test_convergence_draws_each_run_up_to_its_last_step(ax, batch, single):
    assert mx.plot.convergence({"many": batch, "one": single}, ax=ax) is ax
    assert [line.get_ydata().size for line in ax.lines] == [*batch.steps + 1, single.steps + 1]
    assert all(line.get_ydata()[-1] <= 1e-8 < line.get_ydata()[0] for line in ax.lines)
    assert [line.get_color() for line in ax.lines] == ["C0", "C0", "C1"]
    assert labels(ax) == ["many", "one"] and ax.get_yscale() == "log"


def test_convergence_to_a_known_optimum_and_a_second_call(ax, single):
    mx.plot.convergence(single, "value", ax=ax)
    assert ax.get_yscale() == "linear"
    mx.plot.convergence([single], optimum=1, ax=ax)
    assert_allclose(
        [line.get_ydata()[[0, -1]] for line in ax.lines], [[7.25, 1], [6.25, 0]], 0, 1e-7
    )
    assert ax.lines[0].get_color() != ax.lines[1].get_color() and ax.get_yscale() == "log"


def test_a_violation_of_zero_throughout_gets_no_log_scale(ax, single):
    assert mx.plot.convergence(single, "violation", ax=ax).get_yscale() == "linear"


def test_components_mark_chebyshevs_alternation(ax, cubic):
    assert mx.plot.components(cubic, GRID, ax=ax) is ax
    curve, marks = drawn(ax, "components")[0], drawn(ax, "active")[0]
    assert_allclose(curve.get_ydata(), GRID**3 - 0.75 * GRID, atol=1e-7)
    expected = [[-1, -0.25], [-0.5, 0.25], [0.5, -0.25], [1, 0.25]]
    assert_allclose(marks.get_xydata(), expected, atol=1e-7)
    assert_allclose([line.get_ydata()[0] for line in drawn(ax, "level")], [0.25, -0.25], atol=1e-7)


def test_components_leave_a_gap_between_bands(ax, cubic):
    bands = np.r_[0:30, 50:81]
    x = drawn(mx.plot.components(cubic, bands, ax=ax), "components")[0].get_xdata()
    assert_array_equal(x, np.r_[0:30, np.nan, 50:81])


def test_several_curves_share_one_grid(ax, cubic):
    twice = jax.tree.map(lambda a: np.stack([a, a]) if a.shape == GRID.shape else a, cubic)
    x = drawn(mx.plot.components(twice, list(GRID), ax=ax), "components")[0].get_xdata()
    assert_array_equal(x, np.r_[GRID, np.nan, GRID])


def test_named_components_label_the_axis_and_have_one_level(ax, single):
    mx.plot.components(single, ax=ax)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["left", "right"]
    assert_allclose([line.get_ydata()[0] for line in drawn(ax, "level")], [1], atol=1e-7)


def test_landscape_draws_kinks_constraints_and_paths(ax, batch):
    constraints = {
        "ineq": lambda p: p["u"] ** 2 + p["v"] ** 2 - 3,
        "eq": lambda p: p["v"] - p["u"] ** 2,
        "bounds": ({"u": None, "v": -1.2}, None),
    }
    assert mx.plot.landscape(wells, (-2, 2.1), (-2, 2), paths=batch, ax=ax, **constraints) is ax
    u, v = vertices(ax, "kinks").T
    assert np.abs(u).max() < 1e-3 and np.ptp(v) == 4
    u, v = vertices(ax, "equality").T
    assert_allclose(v, u**2, atol=1e-3)
    u, v = vertices(ax, "boundary").T
    assert_allclose(np.maximum(u**2 + v**2 - 3, -1.2 - v), 0, atol=1e-2)
    u, v = vertices(ax, "infeasible").T
    assert np.maximum(u**2 + v**2 - 3, -1.2 - v).min() > -1e-2 and np.abs(v).max() == 2
    assert_allclose(drawn(ax, "values")[0].levels[[0, -1]], [1, 3.1**2 + 4], atol=0.02)
    paths = [line.get_xydata() for line in drawn(ax, "run")]
    assert_allclose([path[0] for path in paths], STARTS)
    assert_allclose([path[-1] for path in paths], 0, atol=1e-4)
    assert [line.get_marker() for line in drawn(ax, "end")] == ["*", "*"]


def test_landscape_with_args_absolute_repeats_and_a_hole(ax):
    # The kinks of max(|x - a|, |y|) are two diagonals. The last part is NaN for x < -1.5.
    parts = [lambda x, a: x[0] - a, lambda x, a: x[1], lambda x, a: x[1]]
    parts.append(lambda x, a: 0 * jnp.log(x[0] + 1.5))
    mx.plot.landscape(parts, *BOX, args=(0.5,), absolute=True, ax=ax)
    x, y = vertices(ax, "kinks").T
    assert_allclose(np.abs(x - 0.5), np.abs(y), atol=0.02)
    assert len(set(zip(x > 0.5, y > 0, strict=True))) == 4 and x.min() > -1.5
    assert not drawn(ax, "infeasible")


def test_curved_kinks_are_drawn_far_finer_than_the_grid(ax):
    mx.plot.landscape(mx.problems.get("han_p1").fun, (-1, 2), (-1, 2), ax=ax)
    x, y = vertices(ax, "kinks").T
    f = np.sort([x**2 + y**4, (2 - x) ** 2 + (2 - y) ** 2, 2 * np.exp(y - x)], axis=0)
    assert np.quantile(f[2] - f[1], 0.95) < 1e-3


def test_a_failed_path_ends_in_a_cross(ax, single):
    failed = dataclasses.replace(single, status=np.int32(mx.Status.STALLED))
    mx.plot.landscape(wells, *BOX, paths=failed, ax=ax)
    assert drawn(ax, "end")[0].get_marker() == "X"


def test_a_disc_is_round_and_the_legend_covers_nothing(ax, single):
    mx.plot.landscape(wells, *BOX, paths=dict.fromkeys("abc", single), ax=ax).set_title("wells")
    ax.figure.draw_without_rendering()
    across, up = np.diff(ax.transData.transform([(0, 0), (1, 1)]), axis=0)[0]
    assert across == pytest.approx(up)
    picture, key, title = (part.get_window_extent() for part in (ax, ax.get_legend(), ax.title))
    assert picture.y1 <= key.y0 + 1e-6 and key.y1 <= title.y0
    assert labels(ax) == ["a", "b", "c"]


def test_very_unequal_ranges_fill_the_axes(ax, single):
    assert mx.plot.landscape(wells, (-2, 2), (-50, 50), paths=single, ax=ax).get_aspect() == "auto"


def test_minima_count_the_starts_and_the_failures(ax):
    result = mx.multistart(two_basins, np.array([1, -1, -3, 3, np.nan, -2.5]))
    assert mx.plot.minima(result, ax=ax) is ax
    assert_allclose(drawn(ax, "best")[0].get_xydata()[:2], [[0, 0], [2, 0]], atol=1e-7)
    assert_allclose(drawn(ax, "others")[0].get_xydata()[:2], [[2, 1], [5, 1]], atol=1e-7)
    assert labels(ax)[1:] == ["1 other minimum", "1 failed"]


def test_minima_when_every_start_failed(ax):
    result = mx.multistart(two_basins, np.full(6, np.nan))
    assert labels(mx.plot.minima(result, ax=ax)) == ["6 failed"]


def test_mistakes(ax, batch, single, cubic):
    plot, wide = mx.plot, dataclasses.replace(single, x=np.zeros(3))
    for call, error, words in [
        (lambda: plot.convergence(cubic, ax=ax), ValueError, "history=True"),
        (lambda: plot.convergence([], ax=ax), ValueError, "runs is empty"),
        (lambda: plot.convergence(single, single), TypeError, "one list or dict"),
        (lambda: plot.convergence(single, "error"), ValueError, "one of kkt_error"),
        (lambda: plot.convergence(single, "violation", optimum=1), ValueError, "optimum applies"),
        (lambda: plot.convergence(single, ax=[ax]), TypeError, "one matplotlib Axes"),
        (lambda: plot.components(batch), ValueError, "is a batch"),
        (lambda: plot.components(cubic.components), TypeError, "takes a Solution"),
        (lambda: plot.components(cubic, GRID[1:]), ValueError, "at has 60 entries"),
        (lambda: plot.components(cubic, ax), TypeError, "at must hold numbers"),
        (lambda: jax.jit(plot.components)(cubic), TypeError, "is traced"),
        (lambda: plot.landscape(wells, (1, 0), (0, 1)), ValueError, "xlim must be"),
        (lambda: plot.landscape(wells, *BOX, paths=wide, ax=ax), ValueError, "3 variables"),
        (lambda: plot.landscape(lambda x: jnp.log(x - 3), *BOX, ax=ax), ValueError, "its domain"),
        (lambda: plot.minima(batch), TypeError, "mx.multistart"),
    ]:
        with pytest.raises(error, match=words):
            call()


def test_without_axes_a_new_figure_is_made(single):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    first, second = mx.plot.components(single), mx.plot.convergence(single)
    plt.close("all")
    assert first.figure is not second.figure


def test_without_matplotlib_the_error_names_the_extra(monkeypatch, single):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        mx.plot.convergence(single)


def test_importing_the_package_leaves_matplotlib_alone():
    code = "import sys, minimaxix; minimaxix.plot.minima; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
