"""Turn what a jaxpr holds or computes without x into constants, which are its leading inputs."""

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from .fingerprint import fingerprint
from .walker import Closed, as_call, as_scan, assemble, bind, inputs_of, interpret, variables_among

# These cost nothing where they are used, and stored they might fill the memory.
_VIEWS = frozenset({"broadcast_in_dim", "iota", "reshape", "squeeze", "convert_element_type"})
# A Python integer is traced to one of these when it indexes data or seeds a random key.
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

    def classify(eqn: JaxprEqn, are_known: list[bool]) -> list[bool]:
        name = eqn.primitive.name
        is_known = all(are_known) and not eqn.effects and (only is None or name in only)
        if is_known:
            before.append(eqn)
        if not is_known or name in _VIEWS:
            inside.append(eqn)
        return [is_known] * len(eqn.outvars)

    interpret(jaxpr, [True] * len(given) + [False] * len(variables), classify, lambda _: True)
    if len(inside) == len(jaxpr.eqns):
        return jaxpr, list(constants)
    made = {*variables, *(var for eqn in inside for var in eqn.outvars)}
    read = variables_among([*(atom for eqn in inside for atom in eqn.invars), *jaxpr.outvars])
    needed = [var for var in dict.fromkeys(read) if var not in made]
    values = jax.core.eval_jaxpr(assemble(jaxpr, given, before, needed), [], *constants)
    return assemble(jaxpr, [*needed, *variables], inside, jaxpr.outvars), values


def lift_numbers(jaxpr: Jaxpr, constants: Sequence[Any]) -> tuple[Jaxpr, list[Any]]:
    """Make constants of the floats, indices and seeds, so that new values reuse the solver."""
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
    """Inline each `jit` that closes over arrays, so that they become constants of the program."""

    def run(closed: Closed, inputs: Sequence[Any]) -> list[Any]:
        return interpret(closed.jaxpr, [*closed.constants, *inputs], apply)

    def apply(eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        if fingerprint(tuple(eqn.params.values())).has_data:
            if (body := as_call(eqn)) is not None:
                return run(body, inputs)
            if (scan := as_scan(eqn)) is not None:
                return scan.staged(partial(run, scan.body), inputs)
        return bind(eqn, inputs)

    avals = [var.aval for var in inputs_of(jaxpr)]
    return jax.make_jaxpr(lambda *inputs: run(Closed(jaxpr, ()), inputs))(*avals)
