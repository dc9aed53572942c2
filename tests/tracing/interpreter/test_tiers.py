"""When a plain call compiles, and that nothing but its speed depends on that."""

import gc
import subprocess
import sys
from dataclasses import dataclass

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import minimaxix as mx
from minimaxix._api import cache
from minimaxix._tracing import walker
from minimaxix._tracing.interpreter import Tiered, costs
from minimaxix._tracing.interpreter.machine import Machine

CB2 = mx.problems.get("cb2")


@pytest.fixture
def compilations(monkeypatch):
    """The names of the programs that XLA compiles from now on, with no solver known yet."""
    names = []

    def note(event, seconds, fun_name="", **_):
        names.extend([fun_name] * event.endswith("backend_compile_duration"))

    monkeypatch.setattr(cache, "_recent", cache.bounded(cache.CAPACITY))
    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture
def never_interpreted(monkeypatch):
    monkeypatch.setattr(Machine, "run", lambda *_: pytest.fail("it was interpreted"))


@dataclass(frozen=True)
class Halving(mx.Method):
    """For x^2 + 1. It compiles quickly, and takes as many steps as `rate` makes it."""

    rate: float = 0.5

    def init(self, problem, x):
        return x

    def step(self, problem, x):
        return x - self.rate * x, self.Report(x, problem.rows(x), jnp.ones(1))


def parabola(x):
    return x**2 + 1


def test_a_first_call_compiles_nothing(compilations):
    t = np.linspace(-1, 1, 101)
    line = lambda c, t: c[0] + c[1] * t - t**2
    assert float(mx.solve(CB2.fun, CB2.x0).value) == pytest.approx(CB2.optimum)
    assert float(mx.solve(line, [0, 0], args=(t,), absolute=True).value) == pytest.approx(0.5)
    assert float(mx.solve(mx.over(line, -1, 1), [0, 0], absolute=True).value) == pytest.approx(0.5)
    assert float(mx.solve(mx.black_box(parabola), 3.0).value) == pytest.approx(1)
    assert float(mx.multistart(CB2.fun, np.eye(2)).best.value) == pytest.approx(CB2.optimum)
    assert compilations == []


def test_compat_compiles_nothing(compilations):
    assert mx.compat.fminimax(lambda x: [x**2, (x - 2) ** 2], 5).x == pytest.approx(1)
    assert compilations == []


def test_repeated_calls_compile_once_and_then_stay_compiled(compilations, monkeypatch):
    solve = lambda **options: mx.solve(parabola, 1.0, method=Halving(), **options)
    first, calls = solve(), 1
    while not compilations and calls < 1000:
        last, calls = solve(), calls + 1
    assert 10 < calls < 1000
    chex.assert_trees_all_close(first, last, atol=1e-12)
    chex.assert_trees_all_equal(first, solve(compile=False))
    monkeypatch.setattr(Machine, "run", lambda *_: pytest.fail("it was interpreted"))
    chex.assert_trees_all_equal(last, solve(), solve(compile=True))
    assert len(compilations) == 1


def test_a_long_solve_goes_on_compiled_from_where_it_is(compilations, capsys):
    options = {"method": Halving(1e-4), "max_steps": 12_000, "history": True}
    x = np.asarray(mx.solve(parabola, 1.0, **options).history.x)
    np.testing.assert_allclose(x, (1 - 1e-4) ** np.arange(12_001), rtol=1e-10)
    assert len(compilations) == 1


def test_no_step_is_printed_twice_when_the_loop_is_handed_over(compilations, monkeypatch, capsys):
    monkeypatch.setattr(costs, "_SHARE", 0.05)
    mx.solve(parabola, 1.0, method=Halving(1e-4), max_steps=300, verbose=True)
    jax.effects_barrier()
    steps = [int(line.split()[0]) for line in capsys.readouterr().out.splitlines()[1:]]
    assert steps == list(range(301))
    assert compilations and not [name for name in compilations if "solve" in name]


def test_compile_false_never_compiles(compilations, monkeypatch):
    monkeypatch.setattr(costs, "_SHARE", 1e-9)
    assert mx.solve(CB2.fun, CB2.x0, compile=False).success
    assert mx.multistart(CB2.fun, np.eye(2), compile=False).best.success
    assert compilations == []


def test_a_long_scan_is_compiled_by_itself(compilations):
    def decayed(rate):
        return lax.scan(lambda y, _: (y - 1e-4 * rate * y, None), 1.0, length=10_000)[0]

    sol = mx.solve(lambda rate: decayed(rate) - 0.5, 1.0, absolute=True)
    assert float(sol.x) == pytest.approx(1e4 * (1 - 0.5**1e-4))
    assert compilations and not [name for name in compilations if "solve" in name]


@pytest.mark.slow
def test_large_arrays_are_compiled_at_once(never_interpreted):
    t = np.linspace(0, 1, 5 * 10**6)
    assert mx.solve(lambda x: (x - t) ** 2, 0.0).x == pytest.approx(0.5)


def test_many_starts_are_compiled_at_once(never_interpreted):
    result = mx.multistart(parabola, np.linspace(1, 2, 1000), method=Halving())
    assert result.solutions.success.all()


@pytest.mark.slow
def test_slow_starts_are_handed_over_in_their_order(compilations):
    starts = np.linspace(1, 2, 12)
    x = mx.multistart(parabola, starts, method=Halving(1e-4), max_steps=500).solutions.x
    np.testing.assert_allclose(np.asarray(x), starts * (1 - 1e-4) ** 500)
    assert [name for name in compilations if "solutions" in name]


def test_transformations_and_accelerators_compile(never_interpreted, monkeypatch):
    solve = lambda x0: mx.solve(parabola, x0, method=Halving(), compile=False).value
    assert jax.jit(solve)(1.0) == pytest.approx(1)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert Tiered(jnp.negative)(np.float64(1), compile=False) == -1


def test_debug_nans_sees_results_and_not_what_a_where_masks():
    masked = Tiered(lambda x: jnp.where(x > 0, lax.erf_inv(x - 2), 1.0))
    with jax.debug_nans(True):
        assert masked(np.float64(0)) == 1
        with pytest.raises(FloatingPointError):
            Tiered(jnp.log)(np.float64(-1))


def test_a_result_shares_no_memory_with_an_argument():
    given = np.zeros(1000)
    given = given[-given.ctypes.data % 64 // 8 :]  # JAX does not copy what is aligned so
    result = Tiered(lambda x: x)(given, compile=False)
    given += 1
    assert not np.any(np.asarray(result))


@pytest.mark.parametrize("is_enabled", [True, False])
def test_the_garbage_collector_is_left_as_it_was(is_enabled):
    (gc.enable if is_enabled else gc.disable)()
    try:
        Tiered(jnp.negative)(np.ones(2))
        with pytest.raises(ZeroDivisionError):
            Tiered(lambda x: 1 / 0)(np.ones(2))
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()


@pytest.mark.parametrize("entry", [mx.solve, mx.multistart])
@pytest.mark.parametrize("value", ["auto", 1, jnp.array(True)])
def test_compile_is_checked(entry, value):
    with pytest.raises(TypeError, match="compile must be True, False or None"):
        entry(parabola, np.ones(2), compile=value)


SCRIPT = """
import hashlib, time, jax, numpy as np, minimaxix as mx
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
problem, digest = mx.problems.get("cb2"), hashlib.sha256()
second = jax.devices()[1]
assert mx.solve(problem.fun, jax.device_put(problem.x0, second)).x.devices() == {second}
with jax.default_device(second):
    assert mx.solve(problem.fun, problem.x0).x.devices() == {second}
for start in np.random.default_rng(0).uniform(-3, 3, (250, 2)):
    digest.update(np.asarray(mx.solve(problem.fun, start).x).tobytes())
    time.sleep(%g)
assert jax.devices()[0].client.live_executables()
print(digest.hexdigest())
"""


@pytest.mark.slow
def test_a_script_gives_the_same_bits_at_any_pace_and_results_stay_on_their_device():
    run = lambda pause: subprocess.check_output([sys.executable, "-c", SCRIPT % pause])
    assert run(0) == run(0.02)


def test_a_callback_runs_with_the_garbage_collector_on():
    seen = []
    mx.solve(mx.black_box(lambda x: seen.append(gc.isenabled()) or x**2 + 1), 3.0)
    assert len(seen) > 3 and all(seen)


@pytest.mark.parametrize("bandwidth", [None, 1])
def test_no_loop_is_unrolled_by_quick_tracing(bandwidth):
    """Neither the solver's own, nor one in a derivative rule of the user's."""

    def size(n):
        looped = lambda x: lax.scan(lambda y, _: (jnp.sin(y), None), x, length=n)[0]
        forward, method = jax.custom_jvp(jnp.sin), mx.InteriorPoint(bandwidth=bandwidth)
        forward.defjvp(lambda x, change: (forward(*x), looped(*x) * change[0]))
        solve = lambda x0: mx.solve(lambda x: jnp.diff(forward(x)) ** 2, x0, method=method)
        return len(list(walker.equations(jax.make_jaxpr(solve)(np.ones(n)).jaxpr)))

    assert size(1500) < size(1100) + 100
