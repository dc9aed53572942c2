"""Points without derivatives: repeated eigenvalues, and norms of zero."""

from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import minimaxix as mx
from minimaxix._linalg.soft_spectrum import soft_eigenvalues

NODES = [set(pair) for pair in combinations(range(5), 2)]
EDGES = [[i, j] for i, j in combinations(range(10), 2) if not NODES[i] & NODES[j]]
UNITS = np.array([np.outer(*np.eye(10)[edge]) for edge in EDGES])
STARTS = np.r_[np.zeros((1, 15)), np.random.default_rng(0).normal(size=(5, 15))]
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


def lovasz(x):
    """The least largest eigenvalue is the Lovasz number of Petersen's graph, 4."""
    return jnp.linalg.eigvalsh(1 + jnp.tensordot(x, (UNITS + UNITS.mT).astype(x.dtype), 1))


@pytest.mark.parametrize(
    ("method", "dtype", "accuracy"),
    [
        (mx.InteriorPoint(), np.float64, 2e-8),
        slow(mx.InteriorPoint(), np.float32, 1e-4),
        slow(mx.Smoothing(), np.float64, 2e-7),
    ],
)
def test_a_repeated_largest_eigenvalue_is_certified(method, dtype, accuracy):
    for x0 in STARTS.astype(dtype):
        sol = mx.solve(lovasz, x0, method=method)
        assert sol.success
        assert sol.value == pytest.approx(4, rel=accuracy)
        np.testing.assert_allclose(sol.components, lovasz(sol.x), atol=accuracy)


@pytest.mark.slow
def test_the_least_spectral_norm_of_a_completion_and_its_derivative():
    """By Parrott's theorem it is the larger norm of the known rows and the known columns."""
    known = lambda a: jnp.maximum(jnp.linalg.norm(a[:3], 2), jnp.linalg.norm(a[:, :3], 2))

    def least(a):
        singular = lambda x: jnp.linalg.svd(a.at[3:, 3:].set(x), compute_uv=False)
        return mx.solve(singular, np.full((2, 2), 5.0)).value

    matrices = np.random.default_rng(1).normal(size=(10, 5, 5))
    found, expected = (jax.vmap(jax.value_and_grad(f))(matrices) for f in (least, known))
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-7)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-4)


def test_an_eigenvalue_constraint_that_is_repeated_at_the_optimum():
    """The least trace of a matrix above both A and 0 is the sum of A's positive eigenvalues."""
    a = np.diag([2.0, 1, -1]) + 0.3
    full = lambda x: jnp.zeros((3, 3)).at[np.tril_indices(3)].set(x)
    symmetric = lambda x: full(x) + jnp.tril(full(x), -1).T
    ineq = lambda x: [-jnp.linalg.eigvalsh(symmetric(x) - b) for b in (a, 0 * a)]
    sol = mx.solve(lambda x: jnp.trace(symmetric(x)), np.zeros(6), ineq=ineq)
    assert sol.success
    assert sol.value == pytest.approx(np.maximum(np.linalg.eigvalsh(a), 0).sum(), rel=1e-7)


def test_a_spectral_constraint_without_a_multiplier_holds_exactly():
    eq = lambda x: jnp.linalg.eigvalsh(jnp.diag(x[:2])) - np.array([1, 1.001])
    sol = mx.solve(lambda x: 1 + (x[2] - 1) ** 2, [0.5, 2, 0], eq=eq)
    assert sol.success
    np.testing.assert_allclose(np.sort(sol.x[:2]), [1, 1.001], atol=1e-7, rtol=0)


@pytest.mark.slow
def test_the_derivative_of_a_repeated_largest_eigenvalue():
    """Scaling the matrix scales the value, and scaling x moves the solution the other way."""

    def solve(scale):
        sol = mx.solve(lambda x: lovasz(x / scale) * scale, STARTS[1])
        return sol.value, sol.x

    of_value, of_x = jax.jacfwd(solve)(2.0)
    assert of_value == pytest.approx(4, rel=1e-6)
    np.testing.assert_allclose(of_x, solve(2.0)[1] / 2, atol=1e-4)


@pytest.mark.slow
def test_another_method_claims_no_false_success_and_names_the_kink():
    sols = jax.vmap(lambda x0: mx.solve(lovasz, x0, method=mx.QPFree(), max_steps=200))(STARTS)
    np.testing.assert_allclose(sols.value, 4, rtol=1e-5)
    assert np.any(sols.success)
    too_exact = mx.solve(lovasz, STARTS[0], method=mx.QPFree(), max_steps=200, tol=1e-14)
    assert not too_exact.success and "eigenvalues or singular values meet" in too_exact.message


def test_soft_eigenvalues_have_the_derivatives_of_their_values():
    matrix, along = np.diag([1.0, 1, 1.05, 3]), np.random.default_rng(0).normal(size=(4, 4))
    soft, h = lambda s: soft_eigenvalues(matrix + s * (along + along.T), 0.1), 1e-4
    np.testing.assert_allclose(soft(0.0), np.diag(matrix), atol=0.2)
    np.testing.assert_allclose(jax.jacfwd(soft)(0.0), (soft(h) - soft(-h)) / 2 / h, atol=1e-4)
    second = (soft(h) - 2 * soft(0.0) + soft(-h)) / h**2
    np.testing.assert_allclose(jax.hessian(soft)(0.0), second, atol=1e-2)


def test_a_norm_of_zero_is_named_and_never_taken_for_an_optimum():
    """Fermat's point of a triangle is a corner exactly if that corner's weight is large enough."""
    corners = np.array([[0.0, 0], [1, 0], [0, 1]])
    total = lambda x, w: w @ jnp.linalg.norm(x[None, :] - corners, axis=1)
    solve = lambda weight: mx.solve(total, np.array([0.4, 0.7]), args=(np.array([weight, 1, 1]),))
    inside, at_corner = solve(1.0), solve(2.0)
    assert inside.success and inside.value == pytest.approx(np.sqrt(2 + np.sqrt(3)), rel=1e-8)
    assert at_corner.value == pytest.approx(2, rel=1e-7)
    assert at_corner.success or "a norm or a sqrt" in at_corner.message


def test_an_idle_component_without_a_derivative_does_no_harm():
    crowding = lambda x: -(jnp.linalg.norm(x[:, None] - x[None], axis=-1) + 10 * np.eye(4))
    start = np.array([[0.1, 0.2], [0.8, 0.1], [0.3, 0.9], [0.7, 0.6]])
    sol = mx.solve(crowding, start, bounds=(0, 1))
    assert sol.success
    assert sol.value == pytest.approx(-1, rel=1e-7)
