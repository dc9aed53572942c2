"""Scans: all their steps at once, with the recurrence of the carry solved afterwards."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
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
from ..walker import Closed, Scan, as_evaluation, as_scan, dtype_of, interpret, shape_of
from .coefficients import despite_rounding, is_float, jumps, origin_of
from .info import ArrayInfo
from .sets import Algebra, Sets, check_size, stacked, true_at

Run = Callable[[Algebra, Closed, Sequence[ArrayInfo]], list[ArrayInfo]]
Inputs = frozenset[int]

# If the carries of all the steps have more entries than this for each variable, as when a loop
# fills an array, the steps are walked one by one.
_MOST_CARRIED = 64
# An index that a scan rounds from a float cannot be trusted. It counts as reading this extra input,
# which is never known.
_UNKNOWN_INPUT = frozenset([-1])
_NONE: Inputs = frozenset()


def through_scan(
    run: Run, algebra: Algebra, eqn: JaxprEqn, scan: Scan, inputs: list[ArrayInfo]
) -> list[ArrayInfo]:
    carry, length = scan.split(inputs)[1], len(scan.steps)
    if not length:
        return [*carry, *(ArrayInfo(shape_of(var)) for var in eqn.outvars[scan.n_carried :])]
    extended = [*inputs, ArrayInfo(())]
    reads = [{k: extended[k] for k in sorted(read)} for read in _reads_of_scan(scan)]
    outputs = [_evaluated(eqn, scan, read, index) for index, read in enumerate(reads)]
    varies = [any(info.sets is not None for info in read.values()) for read in reads]
    if not any(varies):
        return outputs
    sizes = [math.prod(f.shape) * length * v for f, v in zip(carry, varies, strict=False)]
    if sum(sizes) > _MOST_CARRIED * algebra.width:
        check_size([sum(sizes)])
        found = _step_by_step(run, algebra, scan, inputs)
    else:
        before = [_evaluated(eqn, scan, reads[k], k, at_each_step=True) for k in range(len(carry))]
        found = _at_once(run, algebra, scan, inputs, before, sizes)
    each = zip(outputs, found, varies, strict=True)
    return [ArrayInfo(info.shape, sets=sets) if v else info for info, sets, v in each]


def _step_by_step(run: Run, algebra: Algebra, scan: Scan, inputs: list[ArrayInfo]) -> list[Sets]:
    def item(info: ArrayInfo, step: int) -> ArrayInfo:
        size, value = math.prod(info.shape[1:]), lambda: np.asarray(info.value())[step]
        if info.sets is None:
            return ArrayInfo.computed(info.shape[1:], info.origin, value, info.is_rounded)
        return ArrayInfo(info.shape[1:], sets=info.sets[step * size : (step + 1) * size])

    carry, emitted = scan.unrolled(partial(run, algebra, scan.body), inputs, item)
    columns = zip(*emitted, strict=True)
    return [*map(algebra.of, carry), *(stacked(list(map(algebra.of, each))) for each in columns)]


def _at_once(
    run: Run, algebra: Algebra, scan: Scan, inputs: list[ArrayInfo], before: Any, sizes: list[int]
) -> list[Sets]:
    """Each entry of the carry `before` a step gets a column of its own, until it is replaced."""
    firsts = algebra.width + np.cumsum([0, *sizes])
    wide = algebra._replace(width=int(firsts[-1]))
    widened = lambda s: sparse.csr_array((s.data, s.indices, s.indptr), (s.shape[0], wide.width))
    given = [f if f.sets is None else replace(f, sets=widened(f.sets)) for f in inputs]
    (constants, carry, arrays), length = scan.split(given), len(scan.steps)
    own = lambda size, first: sparse.eye_array(size, wide.width, k=first, dtype=bool, format="csr")
    entering = [
        ArrayInfo(info.shape, sets=own(size, first)) if size else info
        for info, size, first in zip(before, sizes, firsts, strict=False)
    ]
    arguments = [*constants, *entering, *arrays]
    each = zip(scan.body.arguments, arguments, strict=True)
    types = [var.aval.update(shape=info.shape) for var, info in each]
    axes = [None] * len(constants) + [0] * (len(carry) + len(arrays))
    traced = jax.make_jaxpr(jax.vmap(partial(_body, scan), axes, axis_size=length))(*types)
    found = list(map(wide.of, run(wide, Closed(traced.jaxpr, traced.consts), arguments)))

    replacements = [wide.empty(0)]
    for k, size in enumerate(sizes):
        leaving, count = found[k], math.prod(before[k].shape[1:])
        if scan.steps.step > 0:
            parts, found[k] = [wide.of(carry[k]), leaving[:-count]], leaving[-count:]
        else:
            parts, found[k] = [leaving[count:], wide.of(carry[k])], leaving[:count]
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
        roots = true_at(0, sets.indices, (1, wide.width))
        graph = sparse.hstack([stacked([table, roots]), sparse.csr_array((wide.width + 1, 1))])
        needed = breadth_first_order(graph.tocsr(), wide.width, return_predecessors=False)[1:]
        kept = np.full(wide.width, -1)
        kept[needed] = needed
        sets = wide.unions(sets, table)
        replacements = wide.unions(wide.take(table, kept[algebra.width :]), table)
    return sets[:, : algebra.width]


def _body(scan: Scan, *inputs: Any) -> list[Any]:
    return jax.core.eval_jaxpr(scan.body.jaxpr, scan.body.constants, *inputs)


def _evaluated(
    eqn: JaxprEqn, scan: Scan, read: dict[int, ArrayInfo], index: int, at_each_step: bool = False
) -> ArrayInfo:
    """An output, or a carry as it enters each step: known if the inputs that it has `read` are."""

    @jax.jit  # which drops all that the output does not need
    def run(values: list[Any]) -> list[Any]:
        known, types = dict(zip(read, values, strict=True)), map(dtype_of, eqn.invars)
        given = [
            jnp.asarray(known[k], t) if k in known else jnp.zeros(shape_of(eqn.invars[k]), t)
            for k, t in enumerate(types)
        ]
        with_carry = lambda inputs: [*_body(scan, *inputs), *scan.split(inputs)[1]]
        return [scan.staged(with_carry, given)[len(eqn.outvars) * at_each_step + index]]

    var, inputs = eqn.outvars[index], list(read.values())
    shape = (len(scan.steps), *shape_of(var)) if at_each_step else shape_of(var)
    origin = origin_of(eqn, inputs)
    if is_float(var):
        return ArrayInfo.computed(shape, origin, lambda: run([f.value() for f in inputs])[0], True)
    return ArrayInfo.computed(shape, origin, lambda: despite_rounding(run, inputs)[0])


def _reads(closed: Closed, inputs: Sequence[Inputs]) -> list[Inputs]:
    """For each output, the union of the `inputs` that go into it."""

    def apply(eqn: JaxprEqn, given: list[Inputs]) -> list[Inputs]:
        if (body := as_evaluation(eqn)) is not None:
            return _reads(body, given)
        if (scan := as_scan(eqn)) is not None:
            return [_NONE.union(*(given[k] for k in read)) for read in _reads_of_scan(scan)]
        rounds = jumps(eqn) and eqn.primitive.name not in COMPARISONS
        return [(_UNKNOWN_INPUT if rounds else _NONE).union(*given)] * len(eqn.outvars)

    constants = [_NONE] * len(closed.constants)
    return interpret(closed.jaxpr, [*constants, *inputs], apply, lambda _: _NONE)


def _reads_of_scan(scan: Scan) -> list[Inputs]:
    """For each output, the indices of the inputs that go into it: a fixed point of the carry."""
    inputs = [frozenset([index]) for index in range(len(scan.body.arguments))]
    carried = slice(scan.n_constants, scan.n_constants + scan.n_carried)
    while True:
        outputs = _reads(scan.body, inputs)
        carry = list(map(or_, inputs[carried], outputs))
        if carry == inputs[carried]:
            return [*carry, *outputs[scan.n_carried :]]
        inputs[carried] = carry
