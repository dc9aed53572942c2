"""What a function of x and t divides by: where that changes its sign, the function has a pole."""

from collections.abc import Callable, Sequence
from typing import Any

from ..program import Program
from .graph import Node, graph_of, is_float
from .survey import Findings, Kinks
from .trends import Trend, signs_of


def denominators_of(program: Program) -> Callable[[Sequence[Any]], list[Any]] | None:
    """From the program's inputs to those that depend on x and on t, which is its last constant."""
    if not program.uses("div", "integer_pow") or any(eqn.effects for eqn in program.jaxpr.eqns):
        return None
    graph, found = graph_of(program), list[Node]()
    signs, with_t = signs_of(graph), {graph.inputs[-1 - len(program.variables.shapes)]}
    for node in graph.steps:
        if with_t.intersection(node.inputs):
            with_t.update(node.results)
        if node.name == "div" or (node.name == "integer_pow" and node.params.get("y", 0) < 0):
            below = node.inputs[-1]
            is_free = (
                below.varies and below in with_t and signs[below] not in (Trend.UP, Trend.DOWN)
            )
            found += [below] * (is_free and is_float(below) and below not in found)
    whole = Kinks(graph._replace(outputs=found), {}, [], Findings())
    return (lambda inputs: whole.run(inputs, NotImplemented)) if found else None
