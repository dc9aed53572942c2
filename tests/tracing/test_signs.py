"""Which programs are known never to be negative."""

import jax
import jax.numpy as jnp
import pytest

from minimaxix._tracing.signs import has_nonnegative_output


@pytest.mark.parametrize(
    ("fun", "is_known"),
    [
        (lambda x: jnp.sum((x - 1) ** 2) + 3 * x[0, 0] ** 4, True),
        (lambda x: (lambda row: row @ row)(x[1]), True),
        (jnp.linalg.norm, True),
        (jnp.linalg.svdvals, True),
        (lambda x: [x, jnp.maximum(x, 0)], True),
        (lambda x: x**3, False),
        (lambda x: x @ x, False),
        (lambda x: jnp.einsum("ij,ji", x, x), False),
        (lambda x: -2 * x**2, False),
        (lambda x: x**2 - 1, False),
        (lambda x: jnp.linalg.svd(x)[0], False),
        (lambda x: [x, x[:0] ** 2], False),
        (lambda x: jnp.real(jnp.sqrt(x + 0j) * jnp.sqrt(x + 0j)), False),
    ],
)
def test_signs(fun, is_known):
    assert has_nonnegative_output(jax.make_jaxpr(fun)(jnp.ones((2, 2))).jaxpr) == is_known
