"""Move what does not depend on x out of a program, so that a solve computes it once.

A fit often builds its basis, such as `cos(outer(t, k))`, inside `fun`. That costs far more than
the product with x, and XLA would repeat it at every evaluation.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Var

from .program import Program

# These cost nothing where they are used, and stored they might fill the memory.
_VIEWS = frozenset({"broadcast_in_dim", "iota", "reshape", "squeeze", "convert_element_type"})


def hoist(program: Program, constants: Sequence[Any]) -> tuple[Program, list[Any]]:
    """An equivalent program whose every step depends on x, and the constants that it takes."""
    jaxpr = program.jaxpr
    count = len(constants) - len(jaxpr.constvars)
    given, variables = [*jaxpr.constvars, *jaxpr.invars[:count]], jaxpr.invars[count:]
    known, before, inside = set(given), [], []
    for eqn in jaxpr.eqns:
        is_known = not eqn.effects and known.issuperset(_variables(eqn.invars))
        if is_known:
            known.update(eqn.outvars)
            before.append(eqn)
        if not is_known or eqn.primitive.name in _VIEWS:
            inside.append(eqn)
    if len(inside) == len(jaxpr.eqns):
        return program, list(constants)

    made = {var for eqn in inside for var in eqn.outvars}
    read = _variables([*(atom for eqn in inside for atom in eqn.invars), *jaxpr.outvars])
    needed = [var for var in dict.fromkeys(read) if var in known and var not in made]

    def part(constvars: list[Var], invars: Any, outvars: Any, eqns: list[JaxprEqn]) -> Jaxpr:
        effects = frozenset().union(*(eqn.effects for eqn in eqns))
        names = jaxpr.debug_info.with_unknown_names()
        return Jaxpr(constvars, invars, outvars, eqns, effects, names)

    values = jax.core.eval_jaxpr(part(given, [], needed, before), constants)
    rest = part(needed, variables, jaxpr.outvars, inside)
    return replace(program, jaxpr=rest, fingerprint=("hoisted", program.fingerprint)), values


def _variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]
