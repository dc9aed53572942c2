"""Which kinks are found, and that a program is unchanged when they are put in their exact forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from minimaxix._tracing.kinks import Kind, findings_of, kinks_of
from minimaxix._tracing.program import Layout, trace

norm, relu = jnp.linalg.norm, jax.nn.relu
A, W = np.random.default_rng(0).normal(size=(2, 4, 6))
running_cost = lambda x: lax.scan(lambda total, u: (total + jnp.abs(u), None), 0.0, x)[0]

RISING = {
    "max": jnp.max,
    "min": lambda x: -x.min(),
    "maximum": lambda x: jnp.maximum(x, x[0] ** 2),
    "minimum": lambda x: 1 - jnp.minimum(x, 2),
    "abs": lambda x: jnp.abs(x).sum(),
    "abs beside x": lambda x: jnp.abs(x) + x**2,
    "complex abs": lambda x: jnp.abs(x[:3] + 1j * x[3:]).sum(),
    "relu": relu,
    "clip": lambda x: jnp.clip(x, 0, 0.5).sum(),
    "ptp": lambda x: jnp.ptp(A * x[None], axis=1),
    "1-norm": lambda x: norm(x, 1),
    "2-norm": lambda x: norm(x) + x[0],
    "complex 2-norm": lambda x: norm(x * 1j + 1) + x[0],
    "inf-norm": lambda x: norm(x, jnp.inf),
    "norms along an axis": lambda x: norm(A * x[None], axis=0, keepdims=True).sum(),
    "hypot": lambda x: jnp.hypot(x, 2 * x[0]).sum(),
    "root of squares": lambda x: jnp.sqrt(x[:3] ** 2 + 4 * jnp.square(x[3:]) + x[0] ** 2).sum(),
    "rms": lambda x: jnp.mean(x**2) ** 0.5 + x[0],
    "root of a product": lambda x: jnp.sqrt(x @ x) + x[0],
    "top_k": lambda x: lax.top_k(A * x[None], 2)[0].mean(),
    "end of a sort": lambda x: jnp.sort(x)[-3:].sum(),
    "last of a sort": lambda x: jnp.sort(A * x[None], axis=0)[-1],
    "descending sort": lambda x: jnp.sort(A * x[None], descending=True)[:, :2].sum(axis=1),
    "negated sort": lambda x: (-jnp.sort(-x)[:2]).sum(),
    "start of a sort": lambda x: -jnp.sort(x)[:2].mean(),
    "max over two axes": lambda x: (A * x[None]).reshape(2, 3, 4).max(axis=(0, 2)),
    "nested": lambda x: relu(jnp.abs(A * x[None]).sum(axis=1) - 1).max(),
    "weighted": lambda x: W @ jnp.abs(x),
    "rising functions": lambda x: jnp.log(1 + jnp.exp(jnp.abs(x).sum() ** 2)),
    "denominator": lambda x: 1 / jnp.exp(x).min(),
    "scaled top_k": lambda x: (lax.top_k(x, 3)[0] / 3).sum(),
    "decibels undone": lambda x: 10 ** x.max(),
    "softplus": lambda x: jax.nn.softplus(x.max()),
    "logsumexp of sizes": lambda x: jax.nn.logsumexp(jnp.abs(x)),
    "nansum": lambda x: jnp.nansum(jnp.abs(x)),
    "checkpoint": jax.checkpoint(lambda x: jnp.abs(x).sum()),
    "masked": lambda x: jnp.max(x, where=np.arange(6) > 1, initial=0),
}
HARD = {
    "within a residual": lambda x: (A @ relu(x) - 1) ** 2,
    "times a variable": lambda x: x[0] * jnp.abs(x),
    "within a wave": lambda x: jnp.sin(x.max()),
    "median": lambda x: jnp.sort(x)[2:4].sum(),
    "in a loop": running_cost,
    "ramp": lambda x: jnp.where(x > 0, x, x / 10).sum(),
    "eigenvalues": lambda x: jnp.linalg.eigvals(x[:4].reshape(2, 2)).real,
}
HARMLESS = {
    "smooth": lambda x: jnp.sqrt(1 + x**2),
    "falling": lambda x: x.min() - jnp.abs(x).sum(),
    "distances": lambda x: 2 * norm(A - x[None], axis=1) - 1,
    "sizes": lambda x: W[0] * jnp.abs(x - 1),
    "decibels": lambda x: 20 * jnp.log10(jnp.abs(x + 1j)),
    "power": lambda x: jnp.sum(jnp.abs(x + 1j * x[0]) ** 2),
    "squared norm": lambda x: norm(x) ** 2 + x[0],
    "squared hinge": lambda x: jnp.sum(relu(x) ** 2),
    "logsumexp": jax.nn.logsumexp,
    "softmax": lambda x: jax.nn.softmax(x) + jax.nn.softplus(x),
    "data alone": lambda x: x * jnp.abs(A).max(),
    "largest eigenvalue": lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x)).max(),
}


def traced(fun):
    return trace(lambda _, x: fun(x), Layout.of(np.zeros(6)), np.float64, [])


@pytest.mark.parametrize("name", [*RISING, *HARD, *HARMLESS])
def test_findings(name):
    found = findings_of(traced((RISING | HARD | HARMLESS)[name])[0], is_absolute=False)
    assert found[:2] == (name in RISING, name in HARD)


def test_under_absolute_only_an_output_of_known_sign_rises():
    assert findings_of(traced(lambda x: -jnp.abs(x).sum())[0], is_absolute=True).has_rising
    unsigned = findings_of(traced(lambda x: jnp.abs(x).sum() - 1)[0], is_absolute=True)
    assert unsigned.has_hard and not unsigned.has_rising


@pytest.mark.parametrize("name", RISING)
def test_the_forms_give_the_function(name):
    def exact(_, site, argument):
        assert np.shape(argument[0] if site.kind == Kind.PAIR else argument) == site.shape
        if site.kind == Kind.PAIR:
            return np.maximum(*argument)
        top = np.sort(argument, axis=0)[-site.k :].sum(axis=0)
        return top if site.kind == Kind.TOP else np.linalg.norm(argument, axis=0)

    (program, constants), x = traced(RISING[name]), np.random.default_rng(1).normal(size=6)
    (found,) = kinks_of(program, False).run([*constants, jnp.asarray(x)], exact)
    np.testing.assert_allclose(found, RISING[name](jnp.asarray(x)), rtol=1e-14, strict=True)
