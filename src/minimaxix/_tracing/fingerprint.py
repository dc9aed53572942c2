"""A value that is equal for two jaxprs only if they compute the same thing."""

import hashlib
from collections.abc import Hashable, Sequence
from itertools import count
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from .walker import Closed, as_closed, expanded, holds_functions, inputs_of, interpret

_CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
_LONGEST_KEPT = 64  # an array of more bytes is replaced by its digest, which has this many


class Fingerprint(NamedTuple):
    """A key for what a jaxpr computes, and flags for what the key does not cover.

    Attributes:
        key: Equal for equal computations.
        has_rules: It has custom derivative rules, which only differentiating reveals.
        has_data: An inner jaxpr has arrays of its own.
        is_reusable: False if it holds a tracer, or something that cannot be compared.
    """

    key: Hashable
    has_rules: bool = False
    has_data: bool = False
    is_reusable: bool = True


class _Token:
    """Stands for a long key, which would be slow to hash and compare at every call."""


_tokens: WeakValueDictionary[Hashable, _Token] = WeakValueDictionary()
# Most jax.numpy functions are jitted, so the same inner jaxprs recur from trace to trace.
_known: WeakKeyDictionary[Jaxpr, Fingerprint] = WeakKeyDictionary()


def token(key: Hashable) -> Hashable:
    return _tokens.setdefault(key, _Token())


def unique() -> Fingerprint:
    """Equal to nothing: compiling again is slow, but never wrong."""
    return Fingerprint(object(), is_reusable=False)


def fingerprint(value: Any) -> Fingerprint:
    """The fingerprint of a jaxpr, with the constants that it holds."""
    notes: list[Fingerprint] = []
    return _summary(_parameter(value, notes), notes)


def _summary(key: Hashable, notes: list[Fingerprint]) -> Fingerprint:
    """`key` with the flags of the `notes`, which are the fingerprints of its parts."""
    has_rules, has_data = any(n.has_rules for n in notes), any(n.has_data for n in notes)
    return Fingerprint(key, has_rules, has_data, all(n.is_reusable for n in notes))


def _of_equations(jaxpr: Jaxpr) -> Fingerprint:
    if (known := _known.get(jaxpr)) is not None:
        return known
    notes: list[Fingerprint] = []
    parts: list[Hashable] = [tuple(var.aval for var in inputs_of(jaxpr))]
    numbers = count()

    def record(eqn: JaxprEqn, inputs: list[Hashable]) -> Sequence[int]:
        parameters = eqn.params
        if eqn.primitive.name in _CUSTOM_RULES and "call_jaxpr" in parameters:
            notes.append(Fingerprint(None, has_rules=True))
            parameters = {"call_jaxpr": parameters["call_jaxpr"]}  # the rest is new at each trace
        elif holds_functions(eqn) and (body := expanded(eqn)) is not None:
            notes.append(Fingerprint(None, has_rules=True))
            parameters = {"body": body}  # so are those functions, which may be its rules
        settings = tuple((name, _parameter(value, notes)) for name, value in parameters.items())
        parts.append((eqn.primitive, tuple(inputs), settings, eqn.ctx))
        return [next(numbers) for _ in eqn.outvars]

    inputs = [next(numbers) for _ in inputs_of(jaxpr)]
    outputs = interpret(jaxpr, inputs, record, lambda atom: (atom.aval, _array(atom.val, notes)))
    _known[jaxpr] = result = _summary((*parts, tuple(outputs)), notes)
    return result


def _parameter(value: Any, notes: list[Fingerprint]) -> Hashable:
    if (closed := value if isinstance(value, Closed) else as_closed(value)) is not None:
        inner = _of_equations(closed.jaxpr)
        notes.append(inner._replace(has_data=True) if closed.constants else inner)
        return inner.key, tuple(_array(constant, notes) for constant in closed.constants)
    if isinstance(value, tuple | list):
        return tuple(_parameter(item, notes) for item in value)
    if isinstance(value, float | np.ndarray | np.generic | jax.Array):
        return _array(value, notes)  # by its bits, as 0.0 equals -0.0 and NaN equals nothing
    try:
        hash(value)
    except TypeError:
        notes.append(unique())
        return notes[-1].key
    return value


def _array(constant: Any, notes: list[Fingerprint]) -> Hashable:
    is_jax = isinstance(constant, jax.Array)
    is_plain = is_jax or isinstance(constant, np.ndarray | np.generic | int | float | complex)
    if not is_plain or isinstance(constant, jax.core.Tracer):
        notes.append(unique())
        return notes[-1].key
    if is_jax and jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return constant.dtype, _array(jax.random.key_data(constant), notes)
    array = np.asarray(constant)
    content = array.tobytes()
    if len(content) > _LONGEST_KEPT:
        content = hashlib.blake2b(content).digest()
    return array.dtype, array.shape, content
