"""A program as a graph of arrays, with its plain calls inlined, so that patterns can be matched."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from ..program import Program
from ..walker import Closed, as_call, as_evaluation, inputs_of, interpret

# These have a derivative rule of their own only to choose a slope at the kink.
_RECTIFIERS = frozenset({"relu", "relu6"})
# A call of this name stays whole: the maxima within it only guard against overflow.
HYPOT = "hypot"


@dataclass(eq=False)
class Node:
    """An array. It is an input, or has a `value`, or is among the `results` of an equation."""

    aval: Any
    varies: bool = False  # with x
    value: Any = None
    eqn: JaxprEqn | None = None
    inputs: Sequence["Node"] = ()
    results: list["Node"] = field(default_factory=list)

    @property
    def name(self) -> str:
        if self.eqn is None:
            return ""
        return HYPOT if self.function == HYPOT else self.eqn.primitive.name

    @property
    def function(self) -> str:
        return "" if self.eqn is None else _function_of(self.eqn)

    @property
    def params(self) -> dict[str, Any]:
        return {} if self.eqn is None else self.eqn.params

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.aval, "shape", ())

    @property
    def number(self) -> float | None:
        """Its value, if it is one real number that is written into the program."""
        if self.name in ("convert_element_type", "broadcast_in_dim"):
            return self.inputs[0].number
        is_number = self.value is not None and np.ndim(self.value) == 0
        return float(self.value) if is_number and np.isrealobj(self.value) else None


def is_float(node: Node) -> bool:
    return jnp.issubdtype(getattr(node.aval, "dtype", bool), jnp.floating)


def is_complex(node: Node) -> bool:
    return jnp.issubdtype(getattr(node.aval, "dtype", bool), jnp.complexfloating)


class Graph(NamedTuple):
    inputs: list[Node]
    steps: list[Node]  # the first result of each equation, in order
    outputs: list[Node]


def graph_of(program: Program) -> Graph:
    variables, steps = inputs_of(program.jaxpr), []
    first = len(variables) - len(program.variables.shapes)
    inputs = [Node(var.aval, index >= first) for index, var in enumerate(variables)]

    def run(jaxpr: Jaxpr, given: Sequence[Node]) -> list[Node]:
        return interpret(jaxpr, given, apply, lambda literal: Node(literal.aval, value=literal.val))

    def apply(eqn: JaxprEqn, given: list[Node]) -> list[Node]:
        if (body := _inlined(eqn)) is not None and not body.constants:
            return run(body.jaxpr, given)
        varies, results = any(node.varies for node in given), list[Node]()
        results += (Node(var.aval, varies, None, eqn, given, results) for var in eqn.outvars)
        steps.extend(results[:1])
        return results

    return Graph(inputs, steps, run(program.jaxpr, inputs))


def _inlined(eqn: JaxprEqn) -> Closed | None:
    if eqn.primitive.name in ("checkpoint", "remat2"):
        return as_evaluation(eqn)
    if eqn.primitive.name != "custom_jvp_call":
        return None if _function_of(eqn) == HYPOT else as_call(eqn)
    body = as_evaluation(eqn)
    names = [inner.params.get("name") for inner in body.jaxpr.eqns] if body else []
    return body if len(names) == 1 and names[0] in _RECTIFIERS else None


def _function_of(eqn: JaxprEqn) -> str:
    """The name of the function of JAX's own that `eqn` calls, if it does."""
    if (body := as_evaluation(eqn)) is None:
        return ""
    name, _, place = str(body.jaxpr.debug_info.func_src_info).partition(" ")
    return name if "/jax/" in place.replace("\\", "/") else ""
