"""Complex components, variables and equalities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.signal.windows import chebwin

import minimaxix as mx

ROOTS = np.exp(2j * np.pi * np.arange(8) / 8)


def fit(target, total, x0):
    """A line through data on the unit circle, whose two coefficients add up to `total`."""
    residuals = lambda c, target, total: c[0] + c[1] * ROOTS - target
    eq = lambda c, target, total: c.sum() - total
    return mx.solve(residuals, x0, args=(target, total), eq=eq, absolute=True)


def test_the_best_line_for_a_square_on_the_circle():
    sol = fit(2j + ROOTS**2, 2j + 0j, np.zeros(2, complex))
    assert sol.success
    assert sol.value == pytest.approx(1, rel=1e-8)
    np.testing.assert_allclose(sol.x, [2j, 0], atol=1e-4)
    np.testing.assert_allclose(
        sol.components, sol.x[0] + sol.x[1] * ROOTS - 2j - ROOTS**2, atol=1e-14
    )
    assert sol.multipliers.eq.dtype == sol.multipliers.lower.dtype == sol.x.dtype == complex
    drawn = mx.plot.components(sol, ax=Figure().gca()).lines[0].get_ydata()
    np.testing.assert_allclose(drawn, 1, atol=1e-4)


@pytest.mark.parametrize("x0", [[0, 0], [1j, 2], [5, -3j]])
def test_residuals_that_are_exactly_zero(x0):
    exact = fit(1j + 2 * ROOTS, 2 + 1j, np.array(x0, complex))
    assert exact.success
    assert exact.value < 1e-14
    # The equality pins the first residual at zero. The one at -1 and those at ±i then set F.
    target = np.array([0, 0, 1, 0, 0, 0, 1, 0], complex)
    pinned = fit(target, 0j, np.array(x0, complex))
    c = np.linspace(0, 1, 100_001)[:, None]  # real, by symmetry
    assert pinned.success
    assert pinned.value == pytest.approx(np.abs(c - c * ROOTS - target).max(1).min(), abs=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("decibels", [20, 60, 150])
def test_dolph_and_chebyshevs_array(decibels):
    count, level = 16, 10 ** (-decibels / 20)
    edge = 2 * np.arccos(1 / np.cosh(np.arccosh(1 / level) / (count - 1)))
    pattern = lambda w, u: jnp.exp(1j * u * np.arange(count)) @ w
    band, eq = mx.over(pattern, edge, 2 * np.pi - edge), lambda w: w.sum() - 1j
    sol = mx.solve(band, np.zeros(count, complex), eq=eq, absolute=True)
    assert sol.success
    assert sol.value == pytest.approx(level, rel=1e-6)
    assert len(sol.worst[0].t) == count
    responses = np.exp(1j * np.outer(sol.worst[0].samples, np.arange(count))) @ sol.x
    np.testing.assert_allclose(sol.components, responses, atol=1e-14)
    if decibels > 45:  # below that SciPy warns
        window = chebwin(count, decibels)
        np.testing.assert_allclose(sol.x, 1j * window / window.sum(), atol=1e-6)


@pytest.mark.slow
def test_the_price_of_a_narrower_beam_in_single_precision():
    def level(edge):
        band = mx.over(lambda w, u: jnp.exp(1j * u * jnp.arange(8)) @ w, edge, 2 * np.pi - edge)
        start = np.zeros(8, np.complex64)
        return mx.solve(band, start, eq=lambda w: w.sum() - 1, absolute=True).value

    dolph = lambda edge: 1 / jnp.cosh(7 * jnp.arccosh(1 / jnp.cos(edge / 2)))
    with jax.enable_x64(False):
        found, expected = (jax.jit(jax.value_and_grad(f))(1.1) for f in (level, dolph))
    assert found[0].dtype == np.float32
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.slow
def test_derivatives_of_the_circle_through_three_points():
    def solved(points):
        sol = mx.solve(lambda z: z - points, 0j, absolute=True)
        return jnp.r_[sol.value, sol.x.real, sol.x.imag, sol.components[0].imag]

    def circumcircle(points):
        a, b, c = points[:3]
        w = (c - a) / (b - a)
        centre = a + (b - a) * (w - abs(w) ** 2) / (2j * w.imag)
        return jnp.r_[abs(centre - a), centre.real, centre.imag, (centre - a).imag]

    points = np.array([1, -0.6 + 0.9j, -0.4 - 1j, 0])  # the last residual starts at exactly zero
    found, expected = (jax.jit(jax.jacrev(f))(points) for f in (solved, circumcircle))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_many_starts_in_single_precision_within_complex_bounds():
    starts = (np.array([1.1, 0.7]) * ROOTS[1::2, None]).ravel().astype(np.complex64)
    fun = lambda z: [z**2 + 1, 0.1 * z.imag**2]
    bounds = -2 - 0.5j, 2 + 3j
    result = mx.multistart(fun, starts, absolute=[True, False], bounds=bounds)
    assert result.best.x.dtype == np.complex64
    # Along the imaginary axis 1 - y^2 meets y^2 / 10, except below, where the bound comes first.
    found = [(sol.x, sol.value) for sol, _ in result.distinct()]
    np.testing.assert_allclose(found, [(1j / 1.1**0.5, 1 / 11), (-0.5j, 0.75)], atol=2e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fun": lambda x: x * 1j}, "absolute=True"),
        ({"fun": lambda x: [x * 1j, x], "absolute": [False, True]}, "mask that holds for all"),
        ({"fun": mx.over(lambda x, t: x * 1j * t, 0, 1)}, "absolute=True"),
        ({"fun": lambda x: x, "ineq": lambda x: x * 1j}, "jnp.abs"),
        ({"fun": lambda x: x, "ineq": mx.over(lambda x, t: x * 1j, 0, 1)}, "jnp.abs"),
    ],
)
def test_complex_values_have_no_order(options, words):
    with pytest.raises(TypeError, match=words):
        mx.solve(x0=1.0, **options)


def test_a_complex_variable_beside_a_black_box():
    """Of the points that lie within 1 of 3i, 2i is nearest to both 1 and -1."""
    within = mx.black_box(lambda z: np.abs(z - 3j) ** 2 - 1)
    sol = mx.solve(lambda z: z - np.array([1, -1]), 0.3 + 3j, ineq=within, absolute=True)
    assert sol.success
    np.testing.assert_allclose(sol.components, [2j - 1, 2j + 1], atol=1e-5)


def test_a_black_box_gets_numpy_and_keeps_its_values_beside_a_complex_function():
    def height(z):
        assert type(z) is np.ndarray and z.dtype == np.complex128
        return np.abs(z) ** 2 + 3

    sol = mx.solve([mx.black_box(height), lambda z: z - 1j], np.array([1 + 1j]), absolute=True)
    assert sol.success
    np.testing.assert_allclose(sol.components, [[3], [-1j]], atol=1e-3)


def test_a_faint_residual_keeps_its_imaginary_part():
    points = np.array([1j, -1j, 0.1], np.complex64)
    sol = mx.solve(lambda z: 1e-19 * (z - points), np.complex64(0.3 + 0.2j), absolute=True)
    assert sol.value == pytest.approx(1e-19 * np.abs(sol.x - points).max(), rel=1e-5, abs=0)
    assert sol.value == pytest.approx(1e-19, rel=1e-3, abs=0)


def test_compat_refuses_complex_objectives():
    with pytest.raises(TypeError, match="complex"):
        mx.compat.fminimax(lambda x: (x - 1) ** 2 + 1j * x, 0)
