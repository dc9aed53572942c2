"""The solver under `jit`, `vmap` and `scan`, and its lowering for other devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import minimaxix as mx
from benchmarks import judge
from minimaxix._linalg.batches import loops_over_batches
from minimaxix._methods.sqp.session import Session
from minimaxix._tracing import walker


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Take the path of other devices, where a batch is vectorised and not looped over."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    yield
    jax.clear_caches()


def batched(problem):
    return jax.jit(jax.vmap(lambda x0: mx.solve(problem.fun, x0, **problem.options)))


def starts_for(problem, count):
    return np.random.default_rng(0).uniform(-3, 3, (count, problem.x0.size))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cb2", "rosen_suzuki", "wong1"])
def test_every_one_of_4096_starts_is_solved(name):
    problem = mx.problems.get(name)
    sols = batched(problem)(starts_for(problem, 4096))
    assert judge.solved_fraction(problem, sols.x, sols.success) == 1
    assert "4096 CONVERGED" in repr(sols)


@pytest.mark.slow
def test_256_starts_with_64_variables_do_not_deadlock():
    problem = mx.problems.get("jian_p7", 64)
    sols = batched(problem)(starts_for(problem, 256))
    assert judge.solved_fraction(problem, sols.x, sols.success) == 1


@pytest.mark.slow
@pytest.mark.usefixtures("as_on_a_gpu")
def test_a_vectorised_batch_gives_each_start_its_own_result():
    problem = mx.problems.get("jian_p3")
    starts = starts_for(problem, 64)
    starts[5] = np.nan
    sols = batched(problem)(starts)
    assert sols.status[5] == mx.Status.NONFINITE
    assert judge.is_solved(problem, sols.x, sols.success).sum() == 63
    assert len(set(sols.steps.tolist())) > 3


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize("name", ["jian_p3", "hs114"])
def test_lowers_for_cuda_without_a_host_callback(name):
    problem = mx.problems.get(name)
    solve = jax.jit(lambda starts: jax.tree.leaves(batched(problem)(starts)))
    module = jax.export.export(solve, platforms=["cuda"])(starts_for(problem, 8)).mlir_module()
    assert "stablehlo.while" in module
    for unwanted in ("python_gpu_callback", "stablehlo.send", "@lapack", "xla_cpu"):
        assert unwanted not in module


@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_only_a_cpu_loops_over_the_cases(device, request):
    if device == "gpu":
        request.getfixturevalue("as_on_a_gpu")
    problem, count = mx.problems.get("cb2"), 37
    equations = walker.equations(batched(problem).trace(starts_for(problem, count)).jaxpr.jaxpr)
    assert any(eqn.params.get("length") == count for eqn in equations) == (device == "cpu")


def test_a_case_does_not_depend_on_its_neighbours():
    """Lines through tilted parabolas, in several groups and a part of one."""
    t, rng = np.linspace(-1, 1, 21), np.random.default_rng(0)
    error = lambda c, y: c[0] + c[1] * t - y
    fit = jax.jit(jax.vmap(lambda y: mx.solve(error, jnp.zeros(2), args=(y,), absolute=True)))
    heights = rng.uniform(1, 9, 150)
    data = heights[:, None] * t[None, :] ** 2 + rng.normal(size=(150, 1)) * t[None, :]
    sols = fit(data)
    assert sols.success.all()
    np.testing.assert_allclose(sols.value, heights / 2, rtol=1e-7)

    order, spoilt = rng.permutation(150), data.copy()
    spoilt[::3] *= np.resize([np.nan, 1e30, 0], 50)[:, None]
    others, is_kept = fit(spoilt[order]), order % 3 != 0
    assert (others.status[order % 9 == 0] == mx.Status.NONFINITE).all()
    for new, old in zip(*map(jax.tree.leaves, (others, sols)), strict=True):
        np.testing.assert_array_equal(new[is_kept], old[order][is_kept])


def test_a_program_traced_on_a_cpu_lowers_for_cuda():
    problem = mx.problems.get("cb2")
    solve = jax.jit(lambda starts: batched(problem)(starts).x)
    module = jax.export.export(solve, platforms=["cuda"])(starts_for(problem, 8)).mlir_module()
    assert "python_gpu_callback" not in module


@pytest.mark.slow
def test_nested_vmap_over_starts_and_args():
    solve = lambda x0, p: mx.solve(lambda x, p: (x - p * np.array([0, 2])) ** 2, x0, args=(p,)).x
    over_both = jax.vmap(jax.vmap(solve, (0, None)), (None, 0))
    x = over_both(np.array([-4.0, 0, 9]), np.array([1.0, 5]))
    np.testing.assert_allclose(x, [[1, 1, 1], [5, 5, 5]], atol=1e-6)


@pytest.mark.slow
def test_constant_starts_in_a_branch_and_side_by_side():
    """XLA moves constants into a native call, and aborts if that leaves a parameter unused."""
    solve = lambda x0, p: mx.solve(lambda x: (x - p * np.array([0, 2])) ** 2, x0).x

    def both(p):
        return jax.lax.cond(p > 0, lambda: solve(1.0, p) + solve(2.0, 3.0), lambda: 0.0)

    assert jax.jit(both)(1.0) == pytest.approx(4, abs=1e-6)


def test_an_empty_batch():
    assert batched(mx.problems.get("cb2"))(np.zeros((0, 2))).x.shape == (0, 2)


def least_square(p, x0=3.0):
    """It is p**2, at x = p."""
    fun = lambda x, p: (x - p * np.array([0, 2])) ** 2
    return mx.solve(fun, x0, args=(p,), method=mx.QuasiNewton()).value


@pytest.mark.usefixtures("as_on_a_gpu")
def test_quasi_newton_takes_a_batch_on_any_device():
    values = jax.vmap(least_square)(np.array([1.0, 2, 3]))
    np.testing.assert_allclose(values, [1, 4, 9], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.usefixtures("as_on_a_gpu")
def test_quasi_newton_takes_many_starts_on_any_device():
    problem = mx.problems.get("cb2")
    sols = mx.multistart(problem.fun, starts_for(problem, 3), method=mx.QuasiNewton()).solutions
    assert judge.solved_fraction(problem, sols.x, sols.success) == 1


@pytest.mark.usefixtures("as_on_a_gpu")
def test_the_default_device_chooses_the_path():
    assert not loops_over_batches()
    for device in (jax.devices("cpu")[0], "cpu"):
        with jax.default_device(device):
            assert loops_over_batches()


def test_quasi_newton_under_checkpoint():
    before = set(Session.live)
    found = jax.jit(jax.value_and_grad(jax.checkpoint(least_square)))(3.0)
    np.testing.assert_allclose(found, [9, 6], rtol=1e-6)
    jax.effects_barrier()
    assert set(Session.live) == before


def test_equal_solves_by_quasi_newton_do_not_share_their_state():
    def repeated(p):
        in_a_loop = jax.lax.scan(lambda *_: (None, least_square(p)), None, length=3)[1]
        return *in_a_loop, least_square(p), least_square(p)

    np.testing.assert_allclose(jax.jit(repeated)(2.0), 4, rtol=1e-7)
