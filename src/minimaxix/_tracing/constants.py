"""Turn what a jaxpr holds or computes without x into constants, which are its leading inputs."""

from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from .fingerprint import fingerprint
from .walker import (
    Closed,
    as_call,
    as_scan,
    assemble,
    bind,
    inputs_of,
    interpret,
    variables_among,
)

# These cost nothing where they are used, and stored they might fill the memory.
_VIEWS = frozenset({"broadcast_in_dim", "iota", "reshape", "squeeze", "convert_element_type"})
# What an integer becomes as an index into data or as a seed.
_LOOKUPS = frozenset({"slice", "random_seed"})
# Each number is an argument of the solver, so thousands from a Python loop would slow every call.
_MOST_LIFTED = 100


def precompute(
    jaxpr: Jaxpr, constants: Sequence[Any], only: Collection[str] | None = None
) -> tuple[Jaxpr, list[Any]]:
    """Do now what depends on the constants alone; with `only`, just for those primitives."""
    given, variables = jaxpr.invars[: len(constants)], jaxpr.invars[len(constants) :]
    before: list[JaxprEqn] = []
    inside: list[JaxprEqn] = []

    def sort(eqn: JaxprEqn, are_known: list[bool]) -> list[bool]:
        name = eqn.primitive.name
        is_known = all(are_known) and not eqn.effects and (only is None or name in only)
        if is_known:
            before.append(eqn)
        if not is_known or name in _VIEWS:
            inside.append(eqn)
        return [is_known] * len(eqn.outvars)

    interpret(jaxpr, [True] * len(given) + [False] * len(variables), sort, lambda _: True)
    if len(inside) == len(jaxpr.eqns):
        return jaxpr, list(constants)
    made = {*variables, *(var for eqn in inside for var in eqn.outvars)}
    read = variables_among([*(atom for eqn in inside for atom in eqn.invars), *jaxpr.outvars])
    needed = [var for var in dict.fromkeys(read) if var not in made]
    values = jax.core.eval_jaxpr(assemble(jaxpr, given, before, needed), [], *constants)
    return assemble(jaxpr, [*needed, *variables], inside, jaxpr.outvars), values


def lift_numbers(jaxpr: Jaxpr, constants: Sequence[Any]) -> tuple[Jaxpr, list[Any]]:
    """Make constants of the floats, indices and seeds, so that others need no new compilation."""
    with jax.ensure_compile_time_eval():  # index arrays stay known under `jit`
        jaxpr, constants = precompute(jaxpr, constants, _LOOKUPS)
    lifted: dict[Var, Any] = {}

    def lift(atom: Any) -> Any:
        if not isinstance(atom, Literal) or not jnp.issubdtype(atom.aval.dtype, jnp.floating):  # type: ignore[attr-defined]
            return atom
        var = Var(atom.aval)
        lifted[var] = np.array(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
        return var

    eqns = [eqn.replace(invars=list(map(lift, eqn.invars))) for eqn in jaxpr.eqns]
    if len(lifted) > _MOST_LIFTED:
        return jaxpr, constants
    inputs = [*lifted, *jaxpr.invars]
    return assemble(jaxpr, inputs, eqns, jaxpr.outvars), [*lifted.values(), *constants]


def lift_inner_data(jaxpr: Jaxpr) -> Any:
    """Trace again without the `jit`s that close over arrays, which then belong to the whole."""

    def run(closed: Closed, inputs: Sequence[Any]) -> list[Any]:
        return interpret(closed.jaxpr, [*closed.constants, *inputs], apply)

    def apply(eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        if not fingerprint(tuple(eqn.params.values())).has_data:
            return bind(eqn, inputs)
        if (body := as_call(eqn)) is not None:
            return run(body, inputs)
        if (scan := as_scan(eqn)) is None:
            return bind(eqn, inputs)
        start, end = scan.n_constants, scan.n_constants + scan.n_carried

        def step(carry: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
            outputs = run(scan.body, [*inputs[:start], *carry, *items])
            return outputs[: scan.n_carried], outputs[scan.n_carried :]

        arguments = inputs[start:end], inputs[end:], len(scan.steps), scan.steps.step < 0
        carry, stacked = jax.lax.scan(step, *arguments)
        return [*carry, *stacked]

    avals = [var.aval for var in inputs_of(jaxpr)]
    return jax.make_jaxpr(lambda *inputs: run(Closed(jaxpr, ()), inputs))(*avals)
