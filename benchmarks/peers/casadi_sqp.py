"""CasADi's `sqpmethod` with exact derivatives, generated as C, and mapped over the cores.

The settings were the fastest that solved every one of 100 random starts on `cb2`, `rosen_suzuki`
and `wong1`: the QP solver `qrqp`, full steps, no convexification, and a first multiplier on the
largest component. DAQP, the other QP solver tried, fails on starts of `wong1`. Such bold
settings do not suit every problem: `hs114` fails with them.
"""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import casadi as ca
import numpy as np

from ._epigraph import Epigraph, Result
from ._symbolic import to_casadi

COMPILER = shutil.which(os.environ.get("CC", "cc"))
_FLAGS = ["-O3", "-march=native", "-shared", "-fPIC", "-pthread"]
_OPTIONS = {
    "qpsol": "qrqp",
    # Both limits are far above what a success takes. With the defaults, the few starts on which
    # qrqp cycles would take most of the time.
    "qpsol_options": {
        "max_iter": 30,
        **dict.fromkeys(["print_iter", "print_header", "print_info", "error_on_fail"], False),
    },
    "max_iter": 100,
    "max_iter_ls": 0,
    **dict.fromkeys(["print_time", "print_header", "print_iteration", "print_status"], False),
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
}


def prepare(problem, **options):
    """Compile, and return `solve(x0) -> Result`."""
    solve = prepare_batch(problem, threads=1, **options)
    return lambda x0: Result(*(field[0] for field in solve([x0])))


def prepare_batch(problem, *, threads=None, tol_pr=1e-6, tol_du=1e-3):
    """Compile, and return `solve(starts) -> Result`. Without a C compiler it is interpreted.

    The error in F is about the violation plus the square of the gradient of the Lagrangian, which
    `tol_pr` and `tol_du` bound. Generated code keeps no statistics, so `steps` is NaN.
    """
    one = _solver(problem, tol_pr, tol_du)
    threads, mapped = threads or _cores(), {}
    one = _compiled(one, threads) if COMPILER else one

    def solve(starts):
        starts = np.ascontiguousarray(starts, np.float64)
        count = len(starts)
        if count not in mapped:
            mapped[count] = one.map(count, "thread", min(threads, count))
        x, success = np.empty_like(starts), np.empty(count)
        # A buffer spares the conversions to and from CasADi's matrices.
        buffer, call = mapped[count].buffer()
        buffer.set_arg(0, memoryview(starts.reshape(-1)))
        buffer.set_res(0, memoryview(x.reshape(-1)))
        buffer.set_res(1, memoryview(success))
        call()
        if buffer.ret():
            raise RuntimeError("sqpmethod broke down on a start, and so lost the batch.")
        return Result(x, success == 1, np.full(count, np.nan))

    return solve


def _solver(problem, tol_pr, tol_du):
    """The function from a start to the solution, and to whether that meets the tolerances."""
    form = Epigraph(problem)
    x, t = ca.SX.sym("x", form.size - 1), ca.SX.sym("t")
    z, f = ca.vertcat(x, t), to_casadi(form.components, x)
    others = [to_casadi(g, x) for g in (problem.ineq, problem.eq) if g is not None]
    rows = ca.vertcat(f - t, *others)
    lowest = np.repeat([-np.inf, 0], [form.n_ineq, form.n_eq])
    options = _OPTIONS | {"tol_pr": tol_pr, "tol_du": tol_du}
    sqp = ca.nlpsol("sqp", "sqpmethod", {"x": z, "f": t, "g": rows}, options)

    # With zero multipliers the first Hessian would be zero, and the first QP unbounded.
    is_top = f == ca.mmax(f)
    first = ca.vertcat(is_top / ca.sum1(is_top), ca.SX.zeros(rows.numel() - f.numel()))
    begin = ca.Function("begin", [x], [ca.vertcat(x, ca.mmax(f)), first])
    of_rows, of_bounds = ca.SX.sym("of_rows", rows.numel()), ca.SX.sym("of_bounds", form.size)
    gradient = ca.gradient(t + ca.dot(of_rows, rows), z) + of_bounds
    errors = ca.vertcat(rows / tol_pr, (lowest - rows) / tol_pr, ca.fabs(gradient) / tol_du)
    end = ca.Function("end", [z, of_rows, of_bounds], [x, ca.mmin(errors <= 1)])

    start = ca.MX.sym("start", form.size - 1)
    z0, multipliers = begin(start)
    found = sqp(x0=z0, lam_g0=multipliers, lbx=form.lower, ubx=form.upper, lbg=lowest, ubg=0)
    return ca.Function("minimax", [start], end(found["x"], found["lam_g"], found["lam_x"]))


def _compiled(function, threads):
    # Without a lock, threads take the same memory and spoil each other's solves.
    locks = [f"-DCASADI_MAX_NUM_THREADS={threads}", "-DCASADI_THREAD_TYPE=CASADI_THREAD_TYPE_POSIX"]
    with tempfile.TemporaryDirectory() as folder:
        generator = ca.CodeGenerator("minimax.c", {"thread_safe": True})
        generator.add(function)
        source, library = generator.generate(folder + os.sep), str(Path(folder, "minimax.so"))
        subprocess.run([COMPILER, *_FLAGS, *locks, source, "-o", library, "-lm"], check=True)
        return ca.external(function.name(), library)


def _cores():
    """As many as `mx.multistart` uses."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
