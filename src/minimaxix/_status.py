"""How a solve can end, and what to tell the user about it."""

from enum import IntEnum


class Status(IntEnum):
    """Why a solve ended. Only `CONVERGED` is a success.

    Attributes:
        CONVERGED: The KKT error is within `tol`.
        MAX_STEPS: The step limit came first.
        STALLED: The method could make no more progress.
        INFEASIBLE: The constraints are violated, and no nearby point violates them less.
        UNBOUNDED: F falls without limit over feasible points.
        NONFINITE: A function or its derivative is NaN or infinite at the start.
        FLAT: The components' derivatives vanish and say nothing about where to go.
        STOPPED: `callback`, `max_time`, Ctrl-C or an exception ended the solve.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    NONFINITE = 5
    FLAT = 6
    STOPPED = 7


RUNNING = -1


class Cause(IntEnum):
    """The reason for a failure, from which its message is built."""

    NONE = 0
    X0 = 1
    FUN = 2
    INEQ = 3
    EQ = 4
    DERIVATIVE = 5
    CROSSED_BOUNDS = 6
    SADDLE = 7  # under a method that does not follow negative curvature
    KINK = 8
    BANDWIDTH = 9
    PRECISION = 10
    NOISE = 11
    JACOBIAN = 12
    EDGE = 13
    NEGATIVE_CURVATURE = 14  # which the method has followed in vain
    HARD_SPECTRUM = 15  # which no method softens
    ROOT = 16
    SPECTRUM = 17  # which another method would soften
    FIRST_ORDER_SPECTRUM = 18  # beside a function for which no method that softens will do
    EIGENVALUES = 19  # of a general matrix, which meet
    TERM = 20  # a term that searches has a fault, and words it
    POLE = 21
    CALLBACK = 22
    MAX_TIME = 23


_MESSAGES = {
    Status.CONVERGED: "Converged: the optimality conditions hold to the tolerance.",
    Status.MAX_STEPS: (
        "Stopped at the step limit, at the best point seen. Raise max_steps, or resume with"
        " warm_start."
    ),
    Status.STALLED: (
        "No more progress was possible, and the optimality conditions do not hold to the"
        " tolerance. If kkt_error is small, rounding is the limit: raise tol or use float64."
        " Otherwise check that the functions are smooth, or try another start."
    ),
    Status.INFEASIBLE: (
        "The constraints are violated, and no nearby point violates them less. Check that they"
        " agree with each other (ineq means <= 0), or try another start."
    ),
    Status.UNBOUNDED: (
        "The maximum keeps falling as x runs away. Add bounds or constraints, or check the signs."
    ),
    Status.STOPPED: "The solve was stopped from outside, at the best point seen.",
    Status.NONFINITE: "The solve could not start.",
    Status.FLAT: (
        "The largest components have no slope or curvature here, so derivatives cannot show where"
        " to go. Replace counts and rounding by a smooth measure, or start where fun is not level."
    ),
}

ROUNDED = (
    "Converged as far as the rounding or noise in F allows: it is within about {accuracy:.0e} of a"
    " minimum, which is more than tol times its size."
)

_DOMAIN = " is NaN or infinite at x0. Start inside its domain, and keep x there with bounds."
_MEETING = "This point lies on a kink, where eigenvalues or singular values meet."
_DETAILS = {
    Cause.X0: "x0 contains NaN or infinity. Give a finite start.",
    Cause.FUN: "fun" + _DOMAIN,
    Cause.INEQ: "ineq" + _DOMAIN,
    Cause.EQ: "eq" + _DOMAIN,
    Cause.DERIVATIVE: (
        "A derivative of fun, ineq or eq is NaN or infinite at x0. Look for a sqrt or norm of"
        " zero, or a jnp.where whose other branch is not finite."
    ),
    Cause.CROSSED_BOUNDS: "In bounds, a lower bound exceeds its upper bound, or one is NaN.",
    Cause.SADDLE: (
        "The model curves down here, as at a saddle point or a maximum. mx.InteriorPoint() leaves"
        " such points; so does a slightly different start."
    ),
    Cause.NEGATIVE_CURVATURE: (
        "The model curves down here, but no step along that curve was lower. This may be a minimum"
        " that is not isolated, or a start far from the data: compare with another start."
    ),
    Cause.POLE: (
        "The solve came upon points at which a band of mx.over has a pole or is NaN. Start nearer"
        " to the solution, or keep x from such points with bounds or ineq."
    ),
    Cause.KINK: (
        "The solve stopped at a kink, such as a max or an abs, where it cannot tell whether F goes"
        " lower. Compare with another start. The default method certifies kinks outside any loop"
        " if the function can only rise with them."
    ),
    Cause.ROOT: (
        "This point lies on a kink, where a norm or a sqrt within a function is zero. Return the"
        " squared norm, or round the kink off as sqrt(u + width**2)."
    ),
    Cause.SPECTRUM: f"{_MEETING} Use mx.InteriorPoint(), which smooths such kinks.",
    Cause.FIRST_ORDER_SPECTRUM: (
        f"{_MEETING} Beside a function without second derivatives, round it off yourself: return"
        " jax.nn.logsumexp(values / width) * width, which is a little above the largest."
    ),
    Cause.HARD_SPECTRUM: (
        f"{_MEETING} Such kinks are smoothed only if the values come from eigvalsh or svd, outside"
        " any loop, and the matrix is of order 300 at most (for svd, rows plus columns)."
    ),
}

# These causes replace the status's own advice, which would mislead.
_WHOLE_MESSAGES = {
    Cause.CALLBACK: "The callback stopped the solve, at the best point seen.",
    Cause.MAX_TIME: (
        "Stopped at the time limit, at the best point seen. Raise max_time, or resume with"
        " warm_start."
    ),
    Cause.BANDWIDTH: (
        "The bandwidth is too small: a second derivative, or a row of a function with more than 32"
        " outputs, couples variables that are further apart. Raise bandwidth, reorder the"
        " variables, or leave bandwidth out."
    ),
    Cause.PRECISION: (
        "The working precision cannot resolve the optimum: the variables act so nearly alike that"
        " rounding hides how low F can go. Centre and scale the data, or use an orthogonal basis;"
        " or, from float32, use float64. This is the best point seen."
    ),
    Cause.EIGENVALUES: (
        "The solve stopped at a kink, such as where eigenvalues or their real parts meet. It cannot"
        " tell whether F goes lower there. This is the best point seen: compare with another start."
    ),
    Cause.NOISE: (
        "No more progress was possible. No lower point can be told from the noise in the values,"
        " which is above sqrt(tol) of their size. Make the simulation more accurate, or raise tol"
        " to accept this point."
    ),
    Cause.EDGE: (
        "No more progress was possible. Beside this point a function jumps, or is NaN or infinite."
        " Describe the edge of the function's domain with bounds or ineq, so that the solver can"
        " move along it."
    ),
    Cause.JACOBIAN: (
        "No more progress was possible. The Jacobian disagrees with the values near this point."
        " Compare it with differences, or have the solver take them: mx.black_box(fun)."
    ),
}


def explain(status: int, cause: int, has_absolute: bool) -> str:
    sentences = [_MESSAGES[Status(status)], _DETAILS.get(Cause(cause))]
    if not has_absolute and (status == Status.UNBOUNDED or cause == Cause.KINK):
        sentences.append("To minimise max |f_i|, pass absolute=True.")
    return _WHOLE_MESSAGES.get(Cause(cause)) or " ".join(filter(None, sentences))
