"""The kinks of a program that matter, and a way to run it with something else in their place."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, jaxprs_in_params

from ..._linalg import staging
from ..program import Program
from ..walker import bind, dtype_of, equations
from .graph import HYPOT, Graph, Node, graph_of, is_float
from .sites import Kind, Site, site_at
from .trends import Trend, Use, signs_of, uses_of_inputs, uses_of_operands

_KINKS = frozenset({"abs", "max", "min", "clamp", "sort", "top_k", "eig"}) | {
    f"{kind}{end}" for kind in ("reduce_", "cum", "reduce_window_") for end in ("max", "min")
}
_SUSPECTS = *_KINKS, "sqrt", "pow", "select_n"
# A function with a derivative rule of its own is smooth, or has been made to seem so.
_RULES = "custom_jvp_call", "custom_vjp_call"
# Their values are in order already, and are softened as a whole.
_SPECTRA = frozenset({"eigh", "svd"})
_RISING = frozenset({Trend.UP, Trend.DATA})

_surveys: WeakKeyDictionary[Jaxpr, dict[bool, "Kinks"]] = WeakKeyDictionary()


class Findings(NamedTuple):
    """Whether it has kinks at which a minimum may lie."""

    has_rising: bool = False  # such that the outputs can only rise with them
    has_hard: bool = False  # and others
    has_lone: bool = False  # and a size plus a constant, which is least at its kink


class Kinks(NamedTuple):
    graph: Graph  # without what only the sites have read, such as a sort
    sites: dict[Node, Site]  # in the order of evaluation
    trends: list[Trend]  # for each site, how the outputs move as its convex form rises
    findings: Findings

    @property
    def all_rise(self) -> bool:
        return all(trend == Trend.UP for trend in self.trends)

    def is_lifted(self, number: int) -> bool:
        """Whether a site may be softened. If not, it is only watched."""
        return self.trends[number] in _RISING

    def run(self, inputs: Sequence[Any], form: Callable[[int, Site, Any], Array]) -> list[Any]:
        """The outputs, with `form(number, site, argument)` for the convex form of each site."""
        values = dict(zip(self.graph.inputs, inputs, strict=True))
        read = lambda nodes: [values.get(node, node.value) for node in nodes]
        numbers = {node: number for number, node in enumerate(self.sites)}
        for node in self.graph.steps:
            if (site := self.sites.get(node)) is not None:
                result = site.finish(form(numbers[node], site, site.arrange(*read(site.operands))))
                values[node] = (result if site.sign > 0 else -result).astype(node.aval.dtype)
                continue
            assert node.eqn is not None
            with staging.as_usual():
                values.update(zip(node.results, bind(node.eqn, read(node.inputs)), strict=True))
        return read(self.graph.outputs)


def findings_of(program: Program, is_absolute: bool) -> Findings:
    if not program.uses(*_SUSPECTS) or any(eqn.effects for eqn in program.jaxpr.eqns):
        return Findings()
    return (_findings_of if program.is_reusable else _findings_of.__wrapped__)(program, is_absolute)


@lru_cache(maxsize=32)
def _findings_of(program: Program, is_absolute: bool) -> Findings:
    return kinks_of(program, is_absolute).findings


def kinks_of(program: Program, is_absolute: bool) -> Kinks:
    """If `is_absolute`, it is the sizes of the outputs that count."""
    known = _surveys.setdefault(program.jaxpr, {})
    if is_absolute not in known:
        known[is_absolute] = _survey(graph_of(program), is_absolute)
    return known[is_absolute]


def _survey(graph: Graph, is_absolute: bool) -> Kinks:
    signs, uses, steps = signs_of(graph), dict[Node, Use](), []
    found: list[tuple[Node, Site, Use]] = []
    has_hard = False

    def note(nodes: Sequence[Node], shares: Sequence[Use]) -> None:
        for node, share in zip(nodes, shares, strict=True):
            uses[node] = uses.get(node, Use()) | share

    trend = lambda node: signs[node] if is_absolute else Trend.UP
    note(graph.outputs, [Use(trend(node), True, False, True) for node in graph.outputs])
    for node in reversed(graph.steps):
        if not (used := [uses[result] for result in node.results if result in uses]):
            continue
        steps.append(node)
        use = used[0] if len(used) == 1 else Use(Trend.MIXED, False, False, True)
        site = site_at(node) if used == [uses.get(node)] and use.is_felt else None
        has_hard |= site is None and use.is_felt and _is_other_kink(node)
        if site is None or _is_smooth(site, use, signs):
            note(node.inputs, uses_of_inputs(node, use, signs))
        else:
            note(site.operands, uses_of_operands(site, use, signs))
            found.append((node, site, use))
    found.reverse()
    trends = [use.trend * Trend(site.sign) for _, site, use in found]
    each = list(zip(found, trends, strict=True))
    # Where nothing else moves an output, the kink of a size is its least value. Without an offset
    # that is zero, which the verdict knows for a minimum.
    felt = {trend for (_, site, use), trend in each if site.slope or not use.is_alone}
    lone = {trend for (_, _, use), trend in each if use.is_offset}
    findings = Findings(bool(felt & _RISING), has_hard or Trend.MIXED in felt, bool(lone & _RISING))
    sites = {node: site for node, site, _ in found}
    return Kinks(graph._replace(steps=steps[::-1]), sites, trends, findings)


def _is_other_kink(node: Node) -> bool:
    """Of an operation that is no site."""
    if node.name == "select_n":  # such as `where(u > 0, u, u / 10)`
        test = node.inputs[0]
        is_ramp = any(each.varies and each in node.inputs for each in test.inputs)
        return is_ramp and test.name in ("lt", "le", "gt", "ge") and is_float(node)
    if not node.varies or node.eqn is None or node.name in (*_RULES, HYPOT):
        return False
    inner = (eqn for each in jaxprs_in_params(node.params) for eqn in equations(each, _RULES))
    is_inexact = lambda eqn: jnp.issubdtype(dtype_of(eqn.outvars[0]), jnp.inexact)
    return any(eqn.primitive.name in _KINKS and is_inexact(eqn) for eqn in (node.eqn, *inner))


def _is_smooth(site: Site, use: Use, signs: dict[Node, Trend]) -> bool:
    if site.kind == Kind.TOP:
        return site.operands[0].name in _SPECTRA
    if site.slope:  # a rectifier, if its square counts or its argument is never cut off
        is_uncut = all(signs[each] in (Trend(site.sign), Trend.NONE) for each in site.operands)
        return (use.is_squared or is_uncut) and any(each.number == 0 for each in site.operands)
    is_one_sided = site.kind == Kind.PAIR and signs[site.operands[0]] in (Trend.UP, Trend.DOWN)
    return use.is_squared or is_one_sided
