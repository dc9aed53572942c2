"""A few outputs of a program, against indexing all of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from minimaxix._tracing.program import Layout, trace
from minimaxix._tracing.selection import select

T = np.linspace(0.1, 1, 60)
A = np.random.default_rng(0).normal(size=(60, 60))
SEPARABLE = {
    "product": lambda x: A[:, :4] @ x - T,
    "rational": lambda x: jnp.polyval(x, T) / (1 + x[0] * T) - jnp.exp(T),
    "sum of terms": lambda x: jnp.sum(jnp.exp(-T[:, None] * x[None, :]), axis=1),
    "complex": lambda x: jnp.abs(jnp.exp(1j * jnp.outer(x, T)).T @ x),
    "columns": lambda x: (lambda b: b[:, 0] * b[:, 3])(jnp.outer(T, x)),
    "matrix": lambda x: jnp.sin(x[:3, None] * T[None, :]),
    "stacked": lambda x: jnp.stack([x[0] * T, jnp.exp(x[1] * T)], axis=1),
    "horner": lambda x: jax.lax.scan(lambda y, c: (y * T + c, None), 0 * T, x, reverse=True)[0],
    "loop": lambda x: jax.lax.fori_loop(0, 3, lambda i, y: jnp.exp(-y) * x[i], x[3] * T),
    "jitted": lambda x: jax.jit(lambda x: A[:, :4] @ x)(x),
    "leaves": lambda x: [jnp.where(T > 0.5, x[0] * T, x[1]), x[2], x[:0], x[3] * T[:25] ** 2],
}
COUPLED = {
    "square": lambda x: A @ jnp.sin(x[0] * T),
    "shifted": lambda x: jnp.diff(jnp.append(x[0] * T**2, x[1])),
    "centred": lambda x: (lambda y: y - y.mean())(jnp.exp(x[0] * T)),
    "cumulative": lambda x: jnp.cumsum(x[0] * T)[::-1] * x[1],
    "joined": lambda x: jnp.concatenate([x[0] * T[:20], x[1] * T[20:]]) ** 2,
    "reshaped": lambda x: jnp.outer(x[:2], T).reshape(60, 2).sum(axis=1),
    "scan": lambda x: jax.lax.scan(lambda c, t: (c * x[0] + t,) * 2, x[1], T)[1],
    "long loop": lambda x: jax.lax.fori_loop(0, 99, lambda i, y: y * x[0] + T, x[3] * T),
    "loop over rows": lambda x: jax.lax.scan(lambda y, a: (y * x[0] + a, None), T, A)[0],
    "stacked numbers": lambda x: jnp.stack([x[0] * t for t in T]),
    "branch": lambda x: jax.lax.cond(x[0] > 0, lambda: x[1] * T, lambda: x[2] + T),
    "custom rule": lambda x: jax.nn.relu(x[0] * T - 0.2) * x[1],
}


def traced(function):
    x = jnp.array([0.7, -0.3, 1.1, 0.4])
    program, constants = trace(lambda _, x: function(x), Layout.of(x), x.dtype, [])
    indices = jnp.asarray(np.random.default_rng(1).integers(program.output.size, size=7))
    indices = indices.at[0].set(0).at[1].set(program.output.size - 1)
    return (
        x,
        lambda x: select(program, constants, x, indices),
        lambda x: program(constants, x)[indices],
    )


@pytest.mark.parametrize("kind", SEPARABLE | COUPLED)
def test_values_and_derivatives_are_those_of_the_whole(kind):
    x, few, indexed = traced((SEPARABLE | COUPLED)[kind])
    both = jax.jit(lambda x: [(f(x), jax.jacrev(f)(x)) for f in (few, indexed)])(x)
    for found, wanted in zip(*both, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize(
    "kind", ["product", "rational", "sum of terms", "complex", "stacked", "horner", "loop"]
)
def test_the_other_outputs_cost_no_arithmetic(kind):
    x, few, _ = traced(SEPARABLE[kind])
    lines = jax.jit(few).lower(x).as_text().splitlines()
    arithmetic = [
        line for line in lines if any(f"hlo.{op}" in line for op in ("dot", "exp", "mul"))
    ]
    assert arithmetic
    assert not any("60" in line.split(" : ")[-1] for line in arithmetic)


def test_an_operation_with_unknown_parameters_is_computed_in_full(monkeypatch):
    monkeypatch.setattr("minimaxix._tracing.selection._SHAPE_PARAMETERS", ())
    x, few, indexed = traced(SEPARABLE["columns"])
    np.testing.assert_allclose(*jax.jit(lambda x: (few(x), indexed(x)))(x))
