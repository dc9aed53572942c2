"""Scans: all their steps at once, with the recurrence of the carry solved afterwards."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise
from operator import or_
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from ..program import COMPARISONS
from ..walker import Closed, Scan, as_evaluation, as_scan, interpret, shape_of
from .coefficients import beyond_doubt, is_float, jumps
from .facts import Facts, Origin
from .sets import Algebra, Sets, check_size, links, stacked

Run = Callable[[Closed, Sequence[Facts]], list[Facts]]
Inputs = frozenset[int]

# If the carries of all the steps have more entries than this for each variable, as when a loop
# fills an array, the steps are walked one by one.
_MOST_CARRIED = 64
# An index that a scan rounds from a float reads this input, which is never known.
_DOUBT = frozenset([-1])


def through_scan(
    runner: Callable[[Algebra], Run],
    algebra: Algebra,
    eqn: JaxprEqn,
    scan: Scan,
    inputs: list[Facts],
) -> list[Facts]:
    if not scan.steps:
        emitted = map(shape_of, eqn.outvars[scan.n_carried :])
        return [*inputs[scan.n_constants :][: scan.n_carried], *map(Facts, emitted)]
    reads = _reads_of_scan(scan, len(inputs))
    inputs_and_doubt = [*inputs, Facts(())]
    recorded = partial(_recorded, eqn, scan, inputs_and_doubt, reads)
    outputs = [recorded(index, shape_of(var), False) for index, var in enumerate(eqn.outvars)]
    moves = [any(inputs_and_doubt[index].sets is not None for index in read) for read in reads]
    if not any(moves):
        return outputs
    carry = inputs[scan.n_constants :][: scan.n_carried]
    sizes = [math.prod(f.shape) * len(scan.steps) * m for f, m in zip(carry, moves, strict=False)]
    if sum(sizes) > _MOST_CARRIED * algebra.width:
        check_size([sum(sizes)])
        found = _step_by_step(runner(algebra), algebra, scan, inputs)
    else:
        before = [recorded(k, (len(scan.steps), *f.shape), True) for k, f in enumerate(carry)]
        found = _at_once(runner, algebra, eqn, scan, inputs, before, sizes)
    each = zip(outputs, found, moves, strict=True)
    return [
        Facts(facts.shape, sets=sets) if is_moving else facts for facts, sets, is_moving in each
    ]


def _step_by_step(run: Run, algebra: Algebra, scan: Scan, inputs: list[Facts]) -> list[Sets]:
    def item(facts: Facts, step: int) -> Facts:
        size, value = math.prod(facts.shape[1:]), lambda: np.asarray(facts.value())[step]
        if facts.sets is None:
            return Facts.computed(facts.shape[1:], facts.origin, value, facts.is_rounded)
        return Facts(facts.shape[1:], sets=facts.sets[step * size : (step + 1) * size])

    start, end = scan.n_constants, scan.n_constants + scan.n_carried
    carry, emitted = inputs[start:end], {}
    for step in scan.steps:
        outputs = run(scan.body, [*inputs[:start], *carry, *(item(f, step) for f in inputs[end:])])
        carry, emitted[step] = outputs[: scan.n_carried], outputs[scan.n_carried :]
    columns = zip(*(emitted[step] for step in sorted(emitted)), strict=True)
    return [*map(algebra.of, carry), *(stacked(list(map(algebra.of, each))) for each in columns)]


def _at_once(
    runner: Callable[[Algebra], Run],
    algebra: Algebra,
    eqn: JaxprEqn,
    scan: Scan,
    inputs: list[Facts],
    before: list[Facts],
    sizes: list[int],
) -> list[Sets]:
    """Each entry of the carry that enters a step gets a column of its own, until it is replaced."""
    start, end, length = scan.n_constants, scan.n_constants + scan.n_carried, len(scan.steps)
    firsts = algebra.width + np.cumsum([0, *sizes])
    wide = algebra._replace(width=int(firsts[-1]))
    widened = lambda s: sparse.csr_array((s.data, s.indices, s.indptr), (s.shape[0], wide.width))
    given = [f if f.sets is None else replace(f, sets=widened(f.sets)) for f in inputs]
    own = lambda size, first: sparse.eye_array(size, wide.width, k=first, dtype=bool, format="csr")
    entering = [
        Facts(facts.shape, sets=own(size, first)) if size else facts
        for facts, size, first in zip(before, sizes, firsts, strict=False)
    ]
    arguments = [*given[:start], *entering, *given[end:]]
    types = [atom.aval for atom in eqn.invars]
    types[start:end] = [t.update(shape=(length, *t.shape)) for t in types[start:end]]  # type: ignore[attr-defined]
    axes = [None] * start + [0] * (len(inputs) - start)
    traced = jax.make_jaxpr(jax.vmap(partial(_body, scan), axes, axis_size=length))(*types)
    found = list(map(wide.of, runner(wide)(Closed(traced.jaxpr, traced.consts), arguments)))

    replacements = [wide.empty(0)]
    for k, size in enumerate(sizes):
        leaving, count = found[k], math.prod(before[k].shape[1:])
        if scan.steps.step > 0:
            parts, found[k] = [wide.of(given[start + k]), leaving[:-count]], leaving[-count:]
        else:
            parts, found[k] = [leaving[count:], wide.of(given[start + k])], leaving[:count]
        replacements += parts if size else []
    whole = _resolved(algebra, stacked(found), stacked(replacements))
    ends = np.cumsum([0, *(sets.shape[0] for sets in found)])
    return [whole[first:last] for first, last in pairwise(ends)]


def _resolved(algebra: Algebra, sets: Sets, replacements: Sets) -> Sets:
    """`sets` with each column beyond the width replaced by its own set, by recursive doubling."""
    wide = algebra._replace(width=sets.shape[1])
    plain = sparse.eye_array(algebra.width, wide.width, dtype=bool, format="csr")
    while sets.indices.max(initial=-1) >= algebra.width:
        table = stacked([plain, replacements])
        # Only those that are still needed are kept. A running sum then halves them in each round.
        roots = links(0, sets.indices, (1, wide.width))
        graph = sparse.hstack([stacked([table, roots]), sparse.csr_array((wide.width + 1, 1))])
        needed = breadth_first_order(graph.tocsr(), wide.width, return_predecessors=False)[1:]
        kept = np.full(wide.width, -1)
        kept[needed] = needed
        sets = wide.united(sets, table)
        replacements = wide.united(wide.taken(table, kept[algebra.width :]), table)
    return sets[:, : algebra.width]


def _body(scan: Scan, *inputs: Any) -> list[Any]:
    return jax.core.eval_jaxpr(scan.body.jaxpr, scan.body.constants, *inputs)


def _recorded(
    eqn: JaxprEqn,
    scan: Scan,
    inputs: list[Facts],
    reads: list[Inputs],
    index: int,
    shape: tuple[int, ...],
    at_each_step: bool,
) -> Facts:
    """An output, or a carry as it enters each step, such as a counter: known if its inputs are."""
    start, end = scan.n_constants, scan.n_constants + scan.n_carried

    @jax.jit  # which drops all that the output does not need
    def run(known: dict[int, Any]) -> Any:
        types: list[Any] = [atom.aval for atom in eqn.invars]
        given = [
            jnp.asarray(known[k], t.dtype) if k in known else jnp.zeros(t.shape, t.dtype)
            for k, t in enumerate(types)
        ]

        def step(carry: list[Any], items: list[Any]) -> Any:
            outputs = _body(scan, *given[:start], *carry, *items)
            return outputs[: scan.n_carried], (carry, outputs[scan.n_carried :])

        arguments = given[start:end], given[end:], len(scan.steps), scan.steps.step < 0
        last, (entering, emitted) = jax.lax.scan(step, *arguments)
        return (entering if at_each_step else [*last, *emitted])[index]

    origin = max((inputs[k].origin for k in reads[index]), default=Origin.EXACT)
    origin = Origin.UNKNOWN if eqn.effects else origin
    read = sorted(reads[index])
    of_values = lambda values: [run(dict(zip(read, values, strict=True)))]
    if is_float(eqn.outvars[index]):
        return Facts.computed(
            shape, origin, lambda: of_values([inputs[k].value() for k in read])[0], True
        )
    return Facts.computed(
        shape, origin, lambda: beyond_doubt(of_values, [inputs[k] for k in read])[0]
    )


def _reads(closed: Closed, inputs: Sequence[Inputs]) -> list[Inputs]:
    """For each output, the union of the `inputs` that go into it."""

    def apply(eqn: JaxprEqn, given: list[Inputs]) -> list[Inputs]:
        union: Callable[[Any], Inputs] = lambda which: reduce(
            or_, (given[index] for index in which), frozenset()
        )
        if (body := as_evaluation(eqn)) is not None:
            return _reads(body, given)
        if (scan := as_scan(eqn)) is not None:
            return list(map(union, _reads_of_scan(scan, len(given))))
        is_doubtful = jumps(eqn) and eqn.primitive.name not in COMPARISONS
        return [union(range(len(given))) | (_DOUBT if is_doubtful else set())] * len(eqn.outvars)

    constants: list[Inputs] = [frozenset()] * len(closed.constants)
    return interpret(closed.jaxpr, [*constants, *inputs], apply, lambda _: frozenset())


def _reads_of_scan(scan: Scan, count: int) -> list[Inputs]:
    inputs = [frozenset([index]) for index in range(count)]
    carried = slice(scan.n_constants, scan.n_constants + scan.n_carried)
    while True:
        outputs = _reads(scan.body, inputs)
        carry = list(map(or_, inputs[carried], outputs))
        if carry == inputs[carried]:
            return [*carry, *outputs[scan.n_carried :]]
        inputs[carried] = carry
