"""The arithmetic of one step, and how near to the machine's peak it runs."""

import math
import os
from collections import Counter
from functools import partial

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from minimaxix import _loop
from minimaxix._api.task import prepare
from minimaxix._tracing.program import Layout

from .tables import duration, fastest, print_table

CLASSES = {
    "add, multiply": "add add_any sub mul neg integer_pow square reduce_sum dot_general",
    "divide, root, exp, log": "div sqrt rsqrt exp log pow sin cos",
    "compare, select": "max min abs select_n lt le gt ge eq ne and or not is_finite clamp"
    " reduce_max reduce_min reduce_and reduce_or",
}
_CLASS_OF = {name: label for label, names in CLASSES.items() for name in names.split()}


def _count(jaxpr):
    """Operations on single numbers, with each inner loop taken once: a slight overcount."""
    counts = Counter()
    for eqn in jaxpr.eqns:
        counts += sum(map(_count, jaxprs_in_params(eqn.params)), Counter())
        if label := _CLASS_OF.get(eqn.primitive.name):
            counts[label] += max(math.prod(v.aval.shape) for v in (*eqn.invars, *eqn.outvars))
    return counts


def operations_of_a_step(problem):
    task = prepare(problem.fun, Layout.of(problem.x0), np.dtype("float64"), **problem.options)
    flat, x0 = task.problem(problem.x0)
    carry = jax.eval_shape(partial(_loop.begin, task.settings), flat, x0)
    step = jax.make_jaxpr(partial(_loop.advance, task.settings))(flat, carry, task.max_steps)
    return _count(step.jaxpr)


def print_table_for(seconds_of_a_step):
    matrix = np.ones((1500, 1500))
    peak = os.cpu_count() * 2 * len(matrix) ** 3 / fastest(np.matmul, matrix, matrix)[1]
    rows = []
    for problem, seconds in seconds_of_a_step:
        counts = operations_of_a_step(problem)
        rate = counts.total() / seconds
        speed = duration(seconds), f"{rate / 1e9:.1f}", f"{rate / peak:.1%}"
        rows.append([problem.name, *(counts[label] for label in CLASSES), *speed])
    header = ["problem", *CLASSES, "time", "operations / ns", f"of the peak, {peak / 1e9:.0f} / ns"]
    print_table("One step", header, rows)
