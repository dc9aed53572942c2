"""Each rule of the interpreter gives what the compiled operation gives, and no warning."""

import os
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from rule_cases import CASES

from minimaxix._tracing import walker
from minimaxix._tracing.interpreter import Tiered, table
from minimaxix._tracing.interpreter.machine import Machine

SEED = int(os.environ.get("RULES_SEED", 0))
# The sign of a zero that is a sum depends on the order of its terms, which XLA is free to choose.
SUMS = {"reduce_sum", "cumsum", "dot_general", "triangular_solve", "cholesky", "scatter-add"}
# Only these may be missing, from the oldest JAX or the newest.
NEWER = {"log2", "one_minus_square", "polynomial"}


def traced(function, *inputs):
    stage = jax.jit(function).trace(*inputs)
    return walker.as_closed(getattr(stage, "lojax", stage).jaxpr)


def assert_same(found, expected, with_signs=True):
    found, expected = np.asarray(found), np.asarray(expected)
    assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
    if found.dtype.kind not in "fc":
        return np.testing.assert_array_equal(found, expected)
    limits = np.finfo(found.dtype)  # XLA rounds subnormal numbers to zero
    np.testing.assert_allclose(found, expected, rtol=100 * limits.eps, atol=limits.tiny)
    if with_signs and found.dtype.kind == "f":
        is_zero = (found == 0) & (expected == 0)
        np.testing.assert_array_equal(np.signbit(found[is_zero]), np.signbit(expected[is_zero]))


def test_every_rule_has_cases():
    assert CASES.keys() == table.RULES.keys()


@pytest.mark.parametrize("name", CASES)
def test_rule(name):
    if name in NEWER and not hasattr(lax, name):
        pytest.skip("this JAX has no such primitive")
    cases = list(CASES[name](np.random.default_rng([SEED, zlib.crc32(name.encode())])))
    every = lambda inputs: [case[0](*own) for case, own in zip(cases, inputs, strict=True)]
    results, uses = jax.jit(every)([inputs for _, inputs in cases]), 0
    for (function, inputs), expected in zip(cases, results, strict=True):
        closed, expected = traced(function, *inputs), jax.tree.leaves(expected)
        own = [eqn for eqn in walker.equations(closed.jaxpr) if eqn.primitive.name == name]
        assert all(map(table.operation_for, own))
        uses += len(own)
        for array in inputs:
            array.setflags(write=False)
        for pair in zip(Machine(False).run(closed, inputs), expected, strict=True):
            assert_same(*pair, name not in SUMS)
        if is_elementwise(name, inputs):
            check_scalars(function, inputs, expected)
    assert uses


def is_elementwise(name, inputs):
    is_own = name in table.elementwise.RULES and name not in ("lt_to", "le_to", "select_n")
    return is_own and "bitcast" not in name and all(a.ndim == 1 and a.size for a in inputs)


def check_scalars(function, inputs, expected):
    """NumPy computes with scalars by other code than with arrays."""
    closed, machine = traced(function, *(a[0] for a in inputs)), Machine(False)
    some = slice(None, None, 1 if len(inputs) < 3 else 37)
    rows = [machine.run(closed, row) for row in zip(*(a[some] for a in inputs), strict=True)]
    for column, wanted in zip(zip(*rows, strict=True), expected, strict=True):
        assert_same(np.stack(column), np.asarray(wanted)[some])


def test_an_unknown_primitive_runs_in_jax():
    twice = Primitive("twice")
    twice.def_abstract_eval(lambda aval: aval)
    twice.def_impl(lambda x: 2 * jnp.asarray(x))
    assert Tiered(lambda x: twice.bind(x + 1) + 1)(np.float64(1), compile=False) == 5


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.exp(x),
        lambda x: jnp.sum(x),
        lambda x: lax.cond(True, jnp.sin, jnp.cos, x),
        lambda x: lax.while_loop(lambda x: x[0] < 9, jnp.exp, x),
        lambda x: lax.scan(lambda a, b: (a + b, a), 0.0, x),
        jax.jit(jnp.cumsum),
    ],
)
def test_an_unknown_parameter_goes_to_jax(function, monkeypatch):
    closed, handed = traced(function, x := np.ones(3)), []
    old = closed.jaxpr.eqns[-1]
    new = old.replace(params={**old.params, "novelty": None})

    def bind(eqn, inputs, plain=walker.bind):
        handed.append(eqn.params)
        return plain(old, inputs)

    monkeypatch.setattr(walker, "bind", bind)
    changed = closed._replace(jaxpr=closed.jaxpr.replace(eqns=[*closed.jaxpr.eqns[:-1], new]))
    for pair in zip(Machine(False).run(changed, [x]), jax.tree.leaves(function(x)), strict=True):
        assert_same(*pair)
    assert ["novelty" in params for params in handed] == [True]


def with_a_ref(x):
    total = jax.new_ref(0.0 * x)
    lax.fori_loop(0, 3, lambda i, _: total.__setitem__(i, x[i] + total[i - 1]), None)
    return total[...]


def with_keys(x):
    keys = jax.random.split(jax.random.key(1), 3)
    draw = lambda key, other: (jax.random.fold_in(key, 1), jax.random.normal(other))
    return x + lax.scan(draw, keys[0], keys)[1] + lax.map(jax.random.uniform, keys)


def rejection_sample(x):
    def draw(state):
        key, own = jax.random.split(state[0])
        return key, 50 * jax.random.uniform(own)

    return lax.while_loop(lambda state: state[1] >= x, draw, (jax.random.key(0), x))[1]


def halvings(x):
    return lax.while_loop(lambda s: s[0] > 1, lambda s: (s[0] / 2, s[1] + 1), (x, jnp.zeros(2)))


def root(x):
    return lax.custom_root(
        lambda y: y * y - x, x, lambda f, y: jnp.sqrt(x), lambda g, y: y / g(y**0)
    )


PROGRAMS = {
    "a while under vmap": jax.vmap(halvings),
    "a scan in reverse": lambda x: lax.scan(lambda a, b: (a * b + x, a), x, x, reverse=True),
    "a scan of no steps": lambda x: lax.scan(lambda a, b: (a + b, a), x[0], x[:0]),
    "a switch out of range": lambda x: lax.switch(x[2].astype(int), [jnp.sin, jnp.cos], x),
    "a choice of platform": lambda x: lax.platform_dependent(x, cuda=jnp.sin, default=jnp.cos),
    "a linear solve": lambda x: jnp.linalg.solve(jnp.diag(x) + 1, x),
    "custom rules": lambda x: jax.grad(lambda x: jax.checkpoint(jax.nn.softplus)(x).sum())(x),
    "a root": root,
    "einsum and interp": lambda x: (jnp.einsum("i,j", x, x), jnp.interp(x / 2, x, x)),
    "a Fourier transform": jnp.fft.rfft,
    "random keys": with_keys,
    "keys in a while under vmap": jax.vmap(rejection_sample),
    "a mutable array": with_a_ref,
    "constant results": lambda x: (np.float32(1), np.arange(3), x),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_program(name):
    function, x = Tiered(PROGRAMS[name]), np.array([0.5, 3.0, 40.0])
    results = [jax.tree.leaves(function(x, compile=compile)) for compile in (False, True)]
    for found, expected in zip(*results, strict=True):
        assert_same(found, expected)
        assert jax.typeof(found) == jax.typeof(expected)


def test_half_precision_is_rounded_after_each_operation():
    """Compiled code may keep more digits in between, so the reference is JAX without `jit`."""
    program = lambda x: jnp.exp(x.astype(jnp.bfloat16) / 7).astype(float)
    x = np.array([0.5, 3.0, 40.0])
    assert_same(Tiered(program)(x, compile=False), program(jnp.asarray(x)))


def test_a_callback_keeps_its_warnings_and_must_return_what_it_declares():
    call = lambda host: Tiered(lambda x: jax.pure_callback(host, x, x))(np.zeros(2), compile=False)
    with pytest.warns(RuntimeWarning, match="divide"):
        call(lambda x: np.log(np.asarray(x)))
    with np.errstate(divide="ignore"):
        assert call(lambda x: np.log(np.asarray(x)))[0] == -np.inf
    for wrong in (np.zeros(3), np.zeros(2, np.float32)):
        with pytest.raises(jax.errors.JaxRuntimeError, match="declares"):
            call(lambda x, wrong=wrong: wrong)


@pytest.mark.parametrize("compile", [False, True])
def test_an_error_in_a_callback_is_of_one_kind(compile):
    function = Tiered(lambda x: jax.pure_callback(lambda x: {}["missing"], x, x + 1))
    with pytest.raises(jax.errors.JaxRuntimeError, match="missing"):
        jax.block_until_ready(function(np.zeros(2), compile=compile))
