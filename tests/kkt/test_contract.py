"""One contract for every KKT system: it agrees with NumPy on the explicit matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import minimaxix as mx
from minimaxix._kkt.choice import FACTORISERS
from minimaxix._kkt.dense import DenseSystem
from minimaxix._kkt.matrix_free import MatrixFreeSystem
from minimaxix._kkt.protocol import Form
from tests.reading import task_of


def chain(n, reach=1, is_shuffled=False, has_border=False, copies=1):
    """Local components under a mask, local inequalities and a sum, and two equations."""
    order = np.random.default_rng(1).permutation(n - 1) if is_shuffled else np.arange(n - 1)

    def local(x):
        y, last = x[order], x[-1] if has_border else 1.0
        return last * y[:-reach] * y[reach:] + jnp.sin(y[1:])[: n - 1 - reach] * y[:-reach]

    far = (lambda x: x[-1] * jnp.sum(x[::2])) if has_border else (lambda x: jnp.sum(x**3))
    return {
        "fun": lambda x: jnp.outer(np.linspace(1, 2, copies), x**2).ravel(),
        "x0": np.random.default_rng(0).normal(size=n),
        "ineq": (lambda x: jnp.append(local(x), jnp.sum(x**4))) if has_border else local,
        "eq": lambda x: jnp.array([x[0] * x[1], far(x)]),
        "absolute": np.arange(n * copies) % 3 == 0,
    }


def on_a_grid(x):
    u = x[np.random.default_rng(1).permutation(500)].reshape(20, 25)
    return u[:-2, 1:-1] * u[2:, 1:-1] + u[1:-1, :-2] * jnp.sin(u[1:-1, 2:]) + u[1:-1, 1:-1]


# The problem, and either a kind of system or the name of the factoriser that it should get.
CASES = {
    "small": (chain(5), DenseSystem.at),
    "small, by LAPACK": (chain(20), DenseSystem.at),
    "dense": (chain(120, has_border=True), DenseSystem.at),
    "matrix-free": (chain(12), MatrixFreeSystem),
    "declared": (chain(90) | {"method": mx.InteriorPoint(bandwidth=1)}, "banded"),
    "banded": (chain(300), "banded"),
    "reordered": (chain(500, is_shuffled=True, has_border=True), "banded"),
    "general": (chain(500, 23, is_shuffled=True, has_border=True), "sparse"),
    "general, as a band": (chain(500) | {"eq": None, "ineq": on_a_grid}, "sparse"),
    "working set": (chain(120, is_shuffled=True, has_border=True, copies=40), "banded"),
}


def test_every_factoriser_is_among_the_cases():
    assert {kind.name for kind in FACTORISERS} <= {kind for _, kind in CASES.values()}


@pytest.mark.parametrize("name", CASES)
def test_products_inertia_and_solutions(name):
    (given, linearise), rng = CASES[name], np.random.default_rng(2)
    task = task_of(**given)
    problem, x = task.problem(given["x0"])
    if isinstance(linearise, str):
        assert problem.structure.describe()[0] == linearise
        linearise = task.settings.method.linearise
    assert any(problem.working_counts) == (name == "working set")
    chosen = rng.integers(problem.n_components, size=sum(problem.working_counts), dtype=np.int32)
    problem = problem.one_sided().restricted(jnp.asarray(chosen) if chosen.size else None)
    z, weights, on_rows = rng.normal(size=(3, problem.n_rows))
    ties = np.stack([problem.is_component, ~problem.is_component]).astype(float)
    anchors, on_levels = np.array([0.0, 1.0]), np.ones(2)

    @jax.jit
    def ours(shift):
        system = linearise(problem, x, z)
        factor = system.factor(Form(weights**2, ties, anchors, jnp.full(x.size, shift)))
        products = system.rows, system.push(x), system.pull(z), system.hessian_product(x)
        sizes = system.push_size(x**2), system.pull_size(z**2), system.hessian_product_size(x**2)
        solved = factor.solve(x, on_levels, on_rows)
        return (
            products,
            (*sizes, system.curvature),
            factor.is_definite,
            solved,
            system.is_incomplete,
        )

    J = np.asarray(jax.jit(jax.jacfwd(problem.rows))(x))
    H = np.asarray(jax.jit(jax.hessian(lambda x: z @ problem.rows(x)))(x))
    A = np.hstack([J, -ties.T])
    K = A.T @ (weights[:, None] ** 2 * A) + np.pad(H, (0, 2)) + np.diag(np.r_[0 * x, anchors])
    of_x = np.diag(np.r_[np.ones(x.size), 0, 0])
    # K + shift is definite exactly above this shift, by the Schur complement of the levels.
    edge = -np.linalg.eigvalsh(
        K[:-2, :-2] - K[:-2, -2:] @ np.linalg.solve(K[-2:, -2:], K[-2:, :-2])
    )[0]

    products, sizes, is_definite, move, is_incomplete = ours(shift := edge + 10)
    assert is_definite and not is_incomplete
    for found, exact in zip(products, (problem.rows(x), J @ x, z @ J, H @ x), strict=True):
        assert_allclose(found, exact, rtol=1e-9, atol=1e-9)
    right = np.r_[x, on_levels] + on_rows @ A
    d = np.linalg.solve(K + shift * of_x, right)
    for found, exact in zip(move, (d[:-2], d[-2:], A @ d, d @ right), strict=True):
        assert_allclose(found, exact, rtol=1e-6, atol=1e-5 if name == "matrix-free" else 1e-8)
    exact_sizes = np.abs(J) @ x**2, z**2 @ np.abs(J), np.abs(H) @ x**2, np.diag(H)
    if name == "matrix-free":  # it estimates sizes from below, and does not know the inertia
        assert all(
            np.all(a <= 2 * b) and a.any() for a, b in zip(sizes[:3], exact_sizes, strict=False)
        )
        return
    for found, exact in zip(sizes, exact_sizes, strict=True):
        assert_allclose(found, exact, rtol=1e-9, atol=1e-9)
    assert ours(edge + 0.01)[2] and not ours(edge - 0.01)[2]


def test_dense_rows_and_variables_are_set_apart():
    structure = task_of(**CASES["general"][0]).model.structure
    assert structure.patterns.border.tolist() == [499]
    assert structure.patterns.dense_rows.size == 2 and structure.colours.max() < 12
