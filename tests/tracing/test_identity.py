"""Derivatives along the axes, with and without the product with the identity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from minimaxix._tracing import walker
from minimaxix._tracing.identity import at_identity

N = 6
A, T = (np.random.default_rng(0).normal(size=shape) for shape in [(4, N), (2, N, 3)])
# Each function, and whether its Jacobian needs no product.
CASES = {
    "on the right": (lambda x: A @ x, True),
    "on the left": (lambda x: x @ A.T, True),
    "a middle axis": (lambda x: jnp.tensordot(T, x, (1, 0)), True),
    "parts of x": (lambda x: A[:, :2] @ x[1:3] + jax.jit(lambda y: y[1:] @ A.T[:2])(x[3:]), True),
    "used again": (lambda x: jnp.sin(A @ (x - 1)) * x[:4], True),
    "every other": (lambda x: A[:, :3] @ x[::2], False),
    "reversed": (lambda x: A @ x[::-1], False),
    "as a matrix": (lambda x: A[:, :2] @ x.reshape(2, 3), False),
    "another type": (lambda x: ((A + 1j) @ x).imag, False),
}


@pytest.mark.parametrize("name", CASES)
def test_it_gives_the_jacobian(name):
    (function, is_free), x = CASES[name], np.linspace(1, 2, N)
    slopes = jax.vmap(lambda direction: jax.jvp(function, (x,), (direction,))[1])
    ours = lambda: at_identity(slopes, N, x.dtype)
    assert_allclose(ours(), np.moveaxis(jax.jacrev(function)(x), -1, 0), atol=1e-14)

    def products(jaxpr):
        return sum(eqn.primitive.name == "dot_general" for eqn in walker.equations(jaxpr.jaxpr))

    only_for_values = products(jax.make_jaxpr(ours)()) == products(jax.make_jaxpr(function)(x))
    assert only_for_values == is_free
