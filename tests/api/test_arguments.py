"""`args` and closures mean what they mean in Python, NumPy and pandas."""

import enum
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reading import rows_at, task_of

import minimaxix as mx


@pytest.fixture
def in_32_bits():
    with jax.enable_x64(False):
        yield


class Size(enum.IntEnum):
    LARGE = 100_000


class Side(enum.Enum):
    LEFT = "left"
    RIGHT = "right"


class Named(NamedTuple):
    n: int


@jax.tree_util.register_dataclass
@dataclass
class Registered:
    n: int


@dataclass
class Plain:
    n: int


N = 100_000
BIG = np.array([1, 3, 7]) * 10**9
# Each gives the value at x = 1.
PYTHON = {
    "square": (lambda x, n: x * (n**2 / 1e10), N, 1),
    "square meets x": (lambda x, n: x * n**2, N, 1e10),
    "negative power": (lambda x, k: x * 2**-k, 3, 1 / 8),
    "beyond 64 bits": (lambda x, n: x * (n / 10**20), 3 * 10**20, 3),
    "large": (lambda x, n: x * n, 3 * 10**9, 3e9),
    "size": (lambda x, n: x * jnp.ones(n).sum(), 4, 4),
    "size and power": (lambda x, n: x * sum(2**-k for k in range(n)), np.int32(3), 1.75),
    "NumPy scalar": (lambda x, n: x * (n**2 / 1e10), np.int64(N), 1),
    "NumPy method": (lambda x, n: x * n.astype(float), np.int64(4), 4),
    "no axes": (lambda x, k: x * 2**-k, np.array(3), 1 / 8),
    "array": (lambda x, n: x * (n**2 / 1e10), np.array([N, 2 * N]), [1, 4]),
    "large array": (lambda x, n: x * (n - n[0]) / 1e3, 10**12 + np.array([0, 2000]), [0, 2]),
    "looked up": (lambda x, a: x * a[x.astype(int)], np.array([5, 6]), 6),
    "updated": (lambda x, a: x * a.at[0].set(1), np.array([5, 6]), [1, 6]),
    "in a dict": (lambda x, p: x * p["a"] * 2 ** -p["k"][0], {"a": 4.0, "k": [3]}, 0.5),
    "in a named tuple": (lambda x, p: x * (p.n**2 / 1e10), Named(N), 1),
    "in a pytree": (lambda x, p: x * (p.n**2 / 1e10), Registered(N), 1),
    "in an object": (lambda x, p: x * (p.n**2 / 1e10), Plain(N), 1),
    "IntEnum": (lambda x, n: x * (n**2 / 1e10) * (n is Size.LARGE), Size.LARGE, 1),
    "enum": (lambda x, side: x if side is Side.LEFT else -x, Side.RIGHT, -1),
    "enum keys": (lambda x, p: x * p[Side.RIGHT], {Side.LEFT: 2.0, Side.RIGHT: 3.0}, 3),
    "type test": (lambda x, n: x * (2 if isinstance(n, int) else 3), 1, 2),
    "flag": (lambda x, flag: x if flag is True else -x, True, 1),
    "NumPy flag": (lambda x, flag: x if ~flag else -x, np.True_, -1),
    "text": (lambda x, name: getattr(jnp, name)(x), "exp", np.e),
    "branch on a float": (lambda x, p: x * p if p > 0 else x, 2.0, 2),
    "mask": (lambda x, keep: (x * np.arange(3.0))[keep], np.array([True, False, True]), [0, 2]),
}


@pytest.mark.parametrize("kind", PYTHON)
def test_values_keep_their_meaning(kind, in_32_bits):
    fun, argument, expected = PYTHON[kind]
    assert_allclose(rows_at(fun, 1.0, args=(argument,)), expected, rtol=1e-6)


def closing_over(value):
    return lambda x: x - value


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (lambda x, b: x - b, (BIG,)),
        (lambda x, b: x - b**2, (np.array([2**16]),)),
        (lambda x, b: x - b["sizes"], ({"sizes": pd.Series(BIG)},)),
        (lambda x, b: x - b[x.astype(int)], (BIG,)),
        (lambda x, k: x - 10**k * jnp.ones(k), (12,)),
        (lambda x: x - BIG, ()),
        (lambda x: x - BIG[1], ()),
        (lambda x: jax.lax.fori_loop(0, 2, lambda i, y: y - jnp.asarray(BIG)[i], x), ()),
        (lambda x, p=Plain(BIG): x - p.n, ()),  # noqa: B008
        (lambda x, p=Plain(BIG): x - p.n[1], ()),  # noqa: B008
        (closing_over(np.int64(2**32)), ()),
        (closing_over(np.array([2**40], np.uint64)), ()),
        (closing_over(3 * 10**9), ()),
        (partial(lambda x, p: x - p["n"].n, p={"n": Plain(np.array([2**32, 2**33]))}), ()),
    ],
)
def test_integers_that_jax_would_wrap_are_refused(fun, args, in_32_bits):
    with pytest.raises(ValueError, match=r"args.*float"):
        task_of(fun, 1.0, args=args)


def test_large_integers_that_do_not_wrap_are_taken(in_32_bits):
    seconds = 1_700_000_000 + np.arange(2)
    assert_allclose(rows_at(lambda x: x * (BIG / 1e9), 1.0), [1, 3, 7])
    assert_allclose(rows_at(lambda x: x * jnp.asarray(BIG, float), 1.0), BIG)
    assert_allclose(rows_at(lambda x: [x * seconds * 1e10, BIG], 1e-10), [*seconds, *BIG], 1e-6)
    assert_allclose(rows_at(lambda x: x, [np.int64(BIG[1]), np.float32(1)]), [3e9, 1])


def test_a_function_cannot_change_the_callers_integers(in_32_bits):
    def shifted(x, indices):
        indices += 1
        return x * indices

    indices = np.arange(2)
    assert_allclose(rows_at(shifted, 1.0, args=(indices,), ineq=shifted), [1, 2, 1, 2])
    assert indices.tolist() == [0, 1]


def test_a_sweep_over_an_integer_is_right_and_shares_one_program():
    table = np.array([[0.0, 2], [1, 5], [4, 6]])

    def fun(x, k, table):
        return (x - table[k] - 2**-k) ** 2 + 0 * jax.random.normal(jax.random.key(k))

    found = [mx.solve(fun, 0.0, args=(k, table)).x for k in range(3)]
    assert_allclose(found, [2, 3.5, 5.25], atol=1e-6)
    assert len({task_of(fun, 0.0, args=(k, table)).model.programs for k in range(3)}) == 1
    powers = [rows_at(lambda x, k: x**k, 2.0, args=(k,)) for k in range(4)]
    assert_allclose(np.ravel(powers), [1, 2, 4, 8])


FRAME = pd.DataFrame(
    {"t": [1.0, 2, 4], "n": pd.array([3, 5, 10], "Int64"), "y": pd.array([2, None, 6], "Float64")},
    index=[7, 0, 1],
)
NAMED = FRAME.assign(group=["a", "b", "a"])
DATES = pd.Series(pd.date_range("2020", periods=3))
TABLES = {
    "column": (lambda x, t: x * t - jnp.exp(0 * t), FRAME.t, [0, 1, 3]),
    "column first": (lambda x, t: t**2 * x, FRAME.t, [1, 4, 16]),
    "nullable": (lambda x, n: n - x, FRAME.n, [2, 4, 9]),
    "missing": (lambda x, y: x * y, FRAME.y, [2, np.nan, 6]),
    "dropped": (lambda x, y: x * y.dropna(), FRAME.y, [2, 6]),
    "label": (lambda x, t: x * t - t[0], FRAME.t, [-1, 0, 2]),
    "position": (lambda x, t: x * t - t.iloc[0], FRAME.t, [0, 1, 3]),
    "new axis": (lambda x, t: x * t[:, None], FRAME.t, [1, 2, 4]),
    "index": (lambda x, index: x * index, FRAME.index, [7, 0, 1]),
    "statistics": (lambda x, n: x * (n - 6) / (2 * n).var(), FRAME.n, np.array([-3, -1, 4]) / 52),
    "matrix": (lambda x, d: d @ jnp.stack([x, -x]), FRAME[["n", "t"]], [2, 3, 6]),
    "dot": (lambda x, d: d[["n", "t"]].dot(jnp.stack([x, -x])), FRAME, [2, 3, 6]),
    "column means": (lambda x, d: x * d.mean(), FRAME, [7 / 3, 6, 4]),
    "columns": (lambda x, d: x * d.t - d["n"], NAMED, [-2, -3, -6]),
    "rows": (lambda x, d: x * d[d.group == "a"].t, NAMED, [1, 4]),
    "names": (lambda x, d: [x * d[name].max() for name in d], FRAME, [4, 10, 6]),
    "converted": (lambda x, d: x * d["t"].to_numpy() + d.t.values, NAMED, [2, 4, 8]),
    "groups": (lambda x, d: x * d.groupby("group").t.sum(), NAMED, [5, 2]),
    "dates": (lambda x, s: x * (s - s.iloc[0]).dt.days, DATES, [0, 1, 2]),
    "in jnp": (lambda x, t: x * jnp.asarray(t) + jnp.where(t > 1, t, 0), FRAME.t, [1, 4, 8]),
    "changed": (lambda x, d: d.__setitem__("z", 2.0) or x * d.z.values, FRAME.copy(), [2, 2, 2]),
}


@pytest.mark.parametrize("kind", TABLES)
def test_pandas_objects_are_data(kind):
    fun, table, expected = TABLES[kind]
    assert_allclose(rows_at(fun, 1.0, args=(table,)), expected)


def test_pandas_objects_as_start_bounds_and_mask():
    mask = pd.Series([True, False, True], dtype="boolean")
    task = task_of(lambda x: x, FRAME.n, bounds=(FRAME.t, FRAME.n), absolute=mask)
    assert_allclose(
        [task.model.lower, task.model.upper, task.model.cones.mirrors[0]],
        [[1, 2, 4], [3, 5, 10], [-1, 1, -1]],
    )
    assert_allclose(rows_at(lambda x: x, FRAME[["t", "n"]]), [1, 3, 2, 5, 4, 10])
    upper = pd.Series({"width": 2, "height": 30})
    task = task_of(lambda p: p, {"width": 1, "height": 20}, bounds=(0, upper))
    assert_allclose(task.model.upper, [30, 2])
    with pytest.warns(UserWarning, match="labels of x0 in another order"):
        task_of(lambda x: x, upper, bounds=(0, upper[::-1]))


def aligned(size):
    """An array that JAX shares instead of copying."""
    raw = np.zeros(size + 8)
    return raw[-raw.ctypes.data % 64 // 8 :][:size]


SPREAD = np.linspace(-1, 1, 100_000)


def centre_of(data, **options):
    return mx.solve(
        lambda x, p: x - p["y"][0], 0.5, args=({"y": [data]},), absolute=True, **options
    )


@pytest.mark.parametrize(
    "solve",
    [
        centre_of,
        lambda y: centre_of(jnp.asarray(y)),
        lambda y: mx.solve(lambda x: x - y, 0.5, absolute=True),
        pytest.param(lambda y: jax.vmap(centre_of)(y[None]), marks=pytest.mark.slow),
    ],
    ids=["args", "shared by JAX", "closure", "vmap"],
)
def test_a_buffer_may_be_refilled_after_the_call(solve):
    buffer, solutions = aligned(SPREAD.size), []
    for centre in range(6):
        buffer[:] = centre + SPREAD
        solutions.append(solve(buffer))
        assert solutions[-1].x.is_ready()
    buffer[:] = np.nan
    assert_allclose(np.ravel([sol.x for sol in solutions]), range(6), atol=1e-6)


def with_a_rule(buffer):
    function = jax.custom_jvp(lambda x: x - buffer)
    function.defjvp(lambda x, change: (function(*x), change[0] + 0 * buffer))
    return lambda x, *_: function(x) ** 2


def with_a_pullback(buffer):
    function = jax.custom_vjp(lambda x: (x - buffer) ** 2)
    function.defvjp(lambda x: (function(x), x), lambda x, change: (2 * (x - buffer) @ change,))
    return lambda x, *_: function(x)


@pytest.mark.parametrize(
    "written",
    [
        lambda buffer: lambda x, p, data: (x - data) ** 2,
        lambda buffer: lambda x, p, data: (x - buffer) ** 2 if p > 0 else x,
        pytest.param(with_a_rule, marks=pytest.mark.slow),
        pytest.param(with_a_pullback, marks=pytest.mark.slow),
    ],
    ids=["args", "closure", "rule", "pullback"],
)
def test_a_refilled_buffer_is_rounded_afresh(written, in_32_bits):
    buffer = np.zeros(3)
    fun = written(buffer)
    for centre in (1, 2):
        buffer[:] = centre
        assert mx.solve(fun, 5.0, args=(1.0, buffer)).x == pytest.approx(centre, abs=1e-3)


@pytest.mark.slow
def test_a_buffer_may_be_refilled_before_the_pullback():
    buffer = aligned(2)
    buffer[:] = 1, 3
    _, pull = jax.vjp(lambda a: mx.solve(lambda x: (x - a * buffer) ** 2, 0.0).value, 2.0)
    buffer[:] = 0
    assert pull(1.0)[0] == pytest.approx(4)  # the value is a**2
