"""Patterns of derivatives, against dense derivatives: never too small, and mostly exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse as jsparse
from scipy import sparse

import minimaxix as mx
from minimaxix._api.task import prepare
from minimaxix._kkt.patterns import derivative_patterns
from minimaxix._tracing.program import Layout
from minimaxix._tracing.sparsity import Readings, TooDenseError, analysis

N = 96
RNG = np.random.default_rng(0)
ORDER, PICKS = RNG.permutation(N), RNG.integers(-N, N, N)
MATRIX = (sparse.random_array((N, N), density=0.01, rng=RNG) + sparse.eye_array(N)).tocsr()
DENSE, SMALL = MATRIX.toarray(), RNG.normal(size=(3, 3))
KNOTS, SITES = np.linspace(0, 1, N), RNG.random(N)
BCOO, BCSR = jsparse.BCOO.from_scipy_sparse(MATRIX), jsparse.BCSR.from_scipy_sparse(MATRIX)


@jax.custom_jvp
def with_another_slope(x):
    return lax.stop_gradient(x)


with_another_slope.defjvp(lambda x, dx: (with_another_slope(*x), jnp.roll(x[0] * dx[0], 5)))


@jax.custom_vjp
def with_a_pullback(x):
    return jnp.sin(x[::-1])


with_a_pullback.defvjp(
    lambda x: (jnp.sin(x[::-1]), x), lambda x, cotangent: (jnp.cos(x) * cotangent[::-1],)
)


def running_sum(x):
    total, terms = lax.scan(lambda total, a: (total + a[0] * a[1], a**2), 0.0, x.reshape(-1, 2))
    return terms.ravel().at[3].add(total)


def delayed(x, reverse=False):
    step = lambda carry, a: ((a, carry[0], carry[2]), jnp.sin(carry[1]) * a + carry[2])
    return lax.scan(step, (x[7], 1.0, x[20]), x, reverse=reverse)[1]


def counted(x):
    return lax.scan(lambda i, _: (i + 1, x[i] + x[(3 * i) % N]), 0, length=N)[1]


def filled(x):
    return lax.fori_loop(1, N, lambda i, y: y.at[i].set(x[i] * x[i - 1]), jnp.zeros(N))


def nested(x):
    smooth = lambda y: lax.fori_loop(0, 3, lambda _, y: y + jnp.sin(jnp.roll(y, 1)), y)
    return lax.map(smooth, x.reshape(-1, 8)).ravel()


def strided(x):
    image, kernel = x.reshape(1, 2, 8, 6), np.arange(1.0, 17).reshape(4, 1, 2, 2)
    options = {"rhs_dilation": (1, 2), "feature_group_count": 2}
    return lax.conv_general_dilated(image, kernel, (2, 1), "SAME", **options).ravel()


# Each maps N numbers to N numbers.
EXACT = {
    "slices": lambda x: jnp.concatenate([x[1::2] * x[::2], x[: N // 2][::-1]]),
    "roll": lambda x: x * jnp.roll(x, 3),
    "shuffle": lambda x: jnp.asarray(x)[ORDER] * x[PICKS],
    "take": lambda x: jnp.take(x, 2 * PICKS, mode="fill", fill_value=1.0),
    "pad": lambda x: jnp.diff(jnp.pad(x, 1, mode="reflect"), 2) + jnp.pad(x[2:], 1),
    "transpose": lambda x: x.reshape(2, 6, 8).transpose(2, 0, 1).ravel(),
    "segments": lambda x: jax.ops.segment_sum(x**2, PICKS % N, N),
    "set": lambda x: jnp.zeros(N).at[ORDER[:40]].set(x[:40] ** 2),
    "update": lambda x: lax.dynamic_update_slice(jnp.ones(N), x[:9] ** 3, (N,)),
    "blocks": lambda x: (x.reshape(-1, 3) @ SMALL + (SMALL @ x.reshape(3, -1)).T).ravel(),
    "batched": lambda x: jax.vmap(lambda a: a @ a)(x.reshape(-1, 2, 2)).ravel(),
    "sums": lambda x: jnp.repeat(jnp.sum(x.reshape(4, -1) ** 2, axis=0), 4),
    "convolve": lambda x: jnp.convolve(x, jnp.array([1.0, 2, 3, 4]), "same"),
    "strided": strided,
    "matrix": lambda x: (0.3 * DENSE.T) @ x + jnp.sin(x) @ DENSE.T,
    "built matrix": lambda x: (jnp.eye(N, k=1) - jnp.diag(KNOTS + 1)) @ x,
    "bcoo": lambda x: BCOO @ jnp.sin(x) + x @ BCOO,
    "bcsr": lambda x: BCSR @ x**2,
    "rule": with_another_slope,
    "pullback": with_a_pullback,
    "special": lambda x: jax.nn.softplus(x) + jax.scipy.special.erf(x[::-1]),
    "checkpoint": jax.checkpoint(lambda x: jnp.exp(x / 9)[::-1]),
    "complex": lambda x: jnp.abs(jnp.exp(1j * x) + jnp.roll(x, 1) + 3),
    "running sum": running_sum,
    "delay": delayed,
    "advance": lambda x: delayed(x, reverse=True),
    "counter": counted,
    "no steps": lambda x: lax.fori_loop(0, 0, lambda _, y: jnp.roll(y, 1), x) ** 2,
    "product of matrices": lambda x: jnp.asarray(DENSE).T @ jnp.asarray(DENSE) @ x,
    "assembled": lambda x: jnp.zeros((N, N)).at[np.arange(N), ORDER].set(KNOTS + 1) @ x,
    "scaled entry": lambda x: jax.device_put(x).at[0].multiply(2.0) ** 2,
    "hold": lambda x: x[(jnp.asarray(SITES) * N).astype(int)],
    "nested": nested,
}
SAFE = {
    "fill": filled,
    "interp": lambda x: jnp.interp(SITES, KNOTS, x),
    "sort": lambda x: jnp.sort(x.reshape(-1, 4)).ravel() ** 2,
    "cumsum": lambda x: jnp.cumsum(x.reshape(-1, 4) ** 2, axis=1).ravel(),
    "fft": lambda x: jnp.fft.irfft(jnp.fft.rfft(x.reshape(-1, 4)) ** 2).ravel(),
    "solve": lambda x: jnp.linalg.solve(
        9 * np.eye(2)[None] + x.reshape(-1, 2, 2), x[::-1].reshape(-1, 2, 2)
    ).ravel(),
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x**2, lambda: x[::-1] * x),
    "cond in a scan": lambda x: lax.map(lambda a: lax.cond(a > 0, jnp.sin, jnp.cos, a), x),
    "where": lambda x: jnp.where(x > 0, x[ORDER] ** 2, jnp.maximum(x, jnp.roll(x, 1))),
    "argmax": lambda x: x.at[0].add(x[jnp.argmax(x)]),
    "overwrite": lambda x: x.at[PICKS[:30]].set(x[:30] ** 2),
    "maximum": lambda x: x.at[PICKS[:30]].max(x[:30] ** 2),
    "pairs": lambda x: jnp.sum(DENSE * jnp.cos(x[:, None] - x[None, :]), axis=1),
}


def found_and_true(fun):
    x = np.zeros(N)
    problem = prepare(fun, Layout.of(x), x.dtype).problem(x)[0]
    found = derivative_patterns(problem, Readings(jax.tree.leaves(problem.groups)))

    def dense(x, weights):
        return jax.jacrev(fun)(x), jax.jacrev(jax.grad(lambda x: weights @ fun(x)))(x)

    samples = jax.jit(jax.vmap(dense))(*np.random.default_rng(1).normal(size=(2, 6, N)))
    return [a.toarray() for a in found], [np.any(np.asarray(a) != 0, axis=0) for a in samples]


def assert_covers(found, true):
    assert true[0].any()
    assert not np.any(true[0] & ~found[0])
    assert not np.any(true[1] & ~(found[1] | found[1].T))


@pytest.mark.parametrize("name", EXACT)
def test_the_pattern_is_exact(name):
    found, true = found_and_true(EXACT[name])
    np.testing.assert_array_equal(found[0], true[0])
    np.testing.assert_array_equal(found[1] | found[1].T, true[1] | true[1].T)


@pytest.mark.parametrize("name", SAFE)
def test_the_pattern_is_safe_and_sparse(name):
    found, true = found_and_true(SAFE[name])
    assert_covers(found, true)
    assert max(map(np.sum, found)) <= 8 * N


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(k, marks=pytest.mark.slow) for k in range(2, 22))]
)
def test_random_programs(seed):
    rng, parts = np.random.default_rng(seed), EXACT | SAFE
    del parts["running sum"], parts["argmax"]  # a function of a long sum is dense
    del parts["rule" if seed % 2 else "pullback"]
    a, b, c = (parts[name] for name in rng.choice(list(parts), 3))
    try:
        found, true = found_and_true(lambda x: a(jnp.sin(b(x))) + c(x) ** 2)
    except TooDenseError:
        found, true = found_and_true(lambda x: a(x) + b(x) ** 2 + c(x))
    assert_covers(found, true)


@pytest.mark.parametrize("apply", [jax.vmap, lambda f: lambda t: lax.map(f, t)])
def test_an_index_that_rounding_could_change_is_not_trusted(apply):
    with pytest.raises(TooDenseError):
        found_and_true(lambda x: apply(lambda t: x[(t / 0.1).astype(int)] ** 2)(np.arange(N) * 0.1))


def test_an_unknown_operation_counts_as_dense():
    pooled = lambda x: lax.reduce_window(x, 0.0, lax.add, (2,), (1,), "SAME")
    found, true = found_and_true(lambda x: x.at[:6].set(pooled(x[10:16])))
    assert_covers(found, true)
    assert found[0][:6, 10:16].all()
    with pytest.raises(TooDenseError):
        found_and_true(pooled)


@pytest.mark.parametrize("fun", [jnp.cumsum, lambda x: x - jnp.mean(x), lambda x: x * jnp.sum(x)])
def test_a_dense_program_is_given_up(fun):
    with pytest.raises(TooDenseError):
        found_and_true(fun)


@pytest.mark.parametrize("under", [lambda f: f(1.0), lambda f: jax.make_jaxpr(f)(1.0)])
def test_a_wrong_rule_is_caught(under, monkeypatch):
    def find(scale):
        x, fun = np.zeros(N), lambda x, scale: scale * x[::-1] ** 2
        problem = prepare(fun, Layout.of(x), x.dtype, args=(scale,)).problem(x)[0]
        derivative_patterns(problem, Readings(jax.tree.leaves(problem.groups)))

    under(lambda scale: find(scale))
    monkeypatch.setitem(analysis._RULES, "rev", lambda algebra, eqn, inputs: [inputs[0].sets])
    with pytest.raises(TooDenseError):
        under(lambda scale: find(scale))


def test_a_write_to_a_reference_is_not_lost():
    def written(x):
        total = jax.new_ref(jnp.zeros(N))
        jax.ref.addupdate(total, ..., x[::-1] ** 2)
        return x + total[...]

    with pytest.raises(TooDenseError):
        found_and_true(written)


@pytest.mark.parametrize("n", [2, 150])
def test_a_function_that_writes_to_a_reference_is_solved(n):
    def written(x):
        held = jax.new_ref(jnp.zeros(n))
        held[...] = x
        return (held[...] - 1) ** 2 + 1

    sol = mx.solve(written, np.zeros(n))
    assert sol.success
    assert sol.value == pytest.approx(1, abs=1e-7)
