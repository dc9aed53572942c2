"""Equinox modules in `x0`: their floating arrays are variables, and the rest is left alone."""

import sys
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .solution import Solution


class Partition(NamedTuple):
    """Which leaves of a pytree are taken. As in Equinox, `None` stands in for the others."""

    structure: Any
    taken: tuple[bool, ...]

    def split(self, tree: Any) -> tuple[Any, tuple[Any, ...]]:
        """The tree of the leaves that are taken, and the other leaves."""
        pairs = list(zip(self.structure.flatten_up_to(tree), self.taken, strict=True))
        kept = self.structure.unflatten(leaf if taken else None for leaf, taken in pairs)
        return kept, tuple(leaf for leaf, taken in pairs if not taken)

    def join(self, kept: Any, others: tuple[Any, ...]) -> Any:
        rest = iter(others)
        pairs = zip(self.structure.flatten_up_to(kept), self.taken, strict=True)
        return self.structure.unflatten([leaf if taken else next(rest) for leaf, taken in pairs])


def partition_of(x: Any) -> Partition | None:
    """Where the variables of `x` are, or `None` if every leaf is one."""
    if (equinox := sys.modules.get("equinox")) is None:
        return None
    is_module = lambda node: isinstance(node, equinox.Module)
    nodes = jax.tree.leaves(x, is_leaf=is_module)
    # A module with no floating array at all can only mean its Python floats.
    for is_variable in (_is_floating_array, lambda leaf: isinstance(leaf, float)):
        taken = [not is_module(n) or is_variable(a) for n in nodes for a in jax.tree.leaves(n)]
        if any(taken):
            return None if all(taken) else Partition(jax.tree.structure(x), tuple(taken))
    return None


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_)


def _is_floating_array(leaf: Any) -> bool:
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)


@dataclass(frozen=True, repr=False)
class ModuleSolution(Solution):
    """A solution whose x has fields that are no variables. Only arrays are leaves of the pytree,
    so `jit`, `vmap` and `scan` carry it though x holds functions, text or integers."""

    _variables: Partition = field(kw_only=True)
    _arrays: Partition = field(kw_only=True)

    def __repr__(self) -> str:
        return repr(variables_only(self))


_NAMES = [entry.name for entry in fields(Solution)]


def _flatten(solution: ModuleSolution) -> tuple[list[Any], Any]:
    x, others = solution._arrays.split(solution.x)
    members = _members(solution, x).items()
    children = [(jax.tree_util.GetAttrKey(name), member) for name, member in members]
    return children, (solution._variables, solution._arrays, others)


def _unflatten(static: Any, children: Any) -> ModuleSolution:
    variables, arrays, others = static
    members = dict(zip(_NAMES, children, strict=True))
    members["x"] = arrays.join(members["x"], others)
    return ModuleSolution(**members, _variables=variables, _arrays=arrays)


jax.tree_util.register_pytree_with_keys(ModuleSolution, _flatten, _unflatten)


def with_fields(solution: Solution, variables: Partition, others: tuple[Any, ...]) -> Solution:
    """`solution` with the fields that are no variables put back. In a batch, arrays repeat."""
    if batch := np.shape(solution.status):
        repeat = lambda leaf: jnp.broadcast_to(leaf, (*batch, *leaf.shape))
        others = tuple(repeat(leaf) if is_array(leaf) else leaf for leaf in others)
    x = variables.join(solution.x, others)
    arrays = variables._replace(taken=tuple(map(is_array, variables.structure.flatten_up_to(x))))
    return ModuleSolution(**_members(solution, x), _variables=variables, _arrays=arrays)


def variables_only(solution: Solution) -> Solution:
    if not isinstance(solution, ModuleSolution):
        return solution
    return Solution(**_members(solution, solution._variables.split(solution.x)[0]))


def _members(solution: Solution, x: Any) -> dict[str, Any]:
    return {name: x if name == "x" else getattr(solution, name) for name in _NAMES}
