"""The problem that a call of `solve` describes, without compiling a solver for it."""

import numpy as np

from minimaxix._api.start import read_start
from minimaxix._api.task import prepare
from minimaxix._tracing.program import Layout


def task_of(fun, x0, **options):
    start = read_start("x0", x0)
    return prepare(fun, Layout.of(start.point), start.dtype, start, **options)


def rows_at(fun, x0, **options):
    problem, x = task_of(fun, x0, **options).problem(read_start("x0", x0).point)
    return np.asarray(problem.rows(x))
