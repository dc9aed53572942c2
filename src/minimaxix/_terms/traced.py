"""A function that JAX has traced."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from .._tracing.program import Layout, Program, trace
from .._tracing.selection import select
from .._tracing.signs import has_nonnegative_output
from .derivatives import highest_order
from .term import Rewrite, Term


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced(Term):
    """A program, and the arrays that it closes over or gets in `args`. Any t is the last."""

    program: Program = field(metadata={"static": True})
    constants: list[Any]

    @property
    def layout(self) -> Layout:
        return self.program.output

    @property
    def order(self) -> int:
        return highest_order(self.program, self.constants)

    @property
    def programs(self) -> tuple[Program, ...]:
        return (self.program,)

    @property
    def is_nonnegative(self) -> bool:
        return has_nonnegative_output(self.program.jaxpr)

    def leaves(self, x: Array) -> list[Array]:
        program, constants = self._to_run()
        return program.leaves(constants, x)

    def selected(self, x: Array, indices: Array) -> Array:
        return select(*self._to_run(), x, indices)

    def rewritten(self, rewrite: Rewrite) -> Self:
        program, constants = rewrite(self.program, self.constants)
        return replace(self, program=program, constants=constants)

    def hoisted(self) -> Term:
        return self.rewritten(Program.hoisted)

    def fused(self, outer: Term) -> Term:
        data, structure = jax.tree.flatten(outer)
        leaves = lambda data, x: jax.tree.unflatten(structure, data).leaves(x)
        flat = Layout.of(np.broadcast_to(0.0, self.program.variables.size))
        return self.rewritten(lambda old, _: trace(leaves, flat, old.dtype, data)).hoisted()

    def with_traced(self, change: Callable[[Any], Term]) -> Term:
        return change(self)

    def at(self, t: Array) -> Self:
        return replace(self, constants=[*self.constants[:-1], t])

    def _to_run(self) -> tuple[Program, list[Any]]:
        return self.program, self.constants
