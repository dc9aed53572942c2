"""`QuasiNewton`: the side of the SQP method that is compiled.

Its functions are dear and its algebra is not, and what it does next depends on every value: noise,
a NaN, a failed probe. So the iteration is NumPy on the host, with active sets of any size and next
to nothing to compile. The loop evaluates the JAX functions for it, on whatever device they use.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._host import call_host, tell_host
from ..._linalg.stacks import join
from ..._model.evaluations import Evaluations
from ..._model.problem import Problem
from ..._optimality.estimate import Estimate
from ..._optimality.measured import Evidence, MeasuredVerdict
from ..._optimality.report import Report
from ..._optimality.verdict import Assessment, Verdict
from ..._status import RUNNING, Status
from ..common.settings import check_count
from ..protocol import Method
from .one_sided import Shape, Want
from .session import Record, Session

_FEW_VARIABLES = 100  # up to which the Hessian model is dense
# A dense model needs a pair for each variable. Beyond that, each pair adds to every step's cost.
_DENSE_PAIRS, _LIMITED_PAIRS = _FEW_VARIABLES, 20
# A step makes progress if F changes by this share of what the verdict allows: slow ones add up.
_MOVED = 0.01
_NUMBER = jax.ShapeDtypeStruct((), np.int32)


class State(NamedTuple):
    session: Array  # its number, or 0 before the first step
    start: Array


@dataclass(frozen=True)
class QuasiNewton(Method):
    """Sequential quadratic programming on first derivatives, for functions that are dear.

    It is the default for black boxes, and for any function without a second derivative. It
    measures the curvature that the verdict needs, so it reports success only at a local minimum.

    Attributes:
        memory: How many secant pairs to keep; no n-by-n matrix is formed if that is few. `None`
            keeps a dense model up to 100 variables, and 20 pairs beyond.
    """

    memory: int | None = None

    _is_on_host: ClassVar[bool] = True
    _is_relieved_at_kinks: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.memory is not None:
            check_count(self, "memory")

    @property
    def is_dense(self) -> bool:
        return False

    def init(self, problem: Problem, x: Array) -> State:
        return State(jnp.int32(0), x)

    def _open(self, problem: Problem, state: State) -> Array:
        """The number of a new session.

        `checkpoint` refuses a callback with effects, and XLA may merge or hoist a pure one, which
        would give two solves one session. So this runs within the loop, and reads its state.
        """
        x = state.start
        memory = self.memory or (_DENSE_PAIRS if x.size <= _FEW_VARIABLES else _LIMITED_PAIRS)
        shape, cones = Shape.of(problem), problem.one_sided().cones
        data = {
            "x": x,
            "bounds": problem.bounds(),
            "signs": join(cones.mirrored([jnp.ones(size, x.dtype) for size in cones.sizes])),
            "outputs": _outputs(problem, x),
            "tol": problem.tol,
            "handle": problem.handle,
            "terms": [term if term.is_on_host else None for term in problem.terms],
        }
        begin = lambda data, _: Session(shape, int(memory), data).number
        return call_host(begin, _NUMBER, data, state.session)

    def step(self, problem: Problem, state: State) -> tuple[State, Report]:
        """Serve the session until it has a new point. Each call's result feeds the next."""
        point = jax.ShapeDtypeStruct((problem.n,), problem.dtype)

        def resume(number: Array, reply: Array | None) -> tuple[Array, Array, Array]:
            work = lambda number, reply: (number, *Session.live[int(number)].resume(reply))
            return call_host(work, (_NUMBER, _NUMBER, point), number, reply)

        def serve(request: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            number, want, x = request
            rows = lambda: resume(number, _outputs(problem, x))
            return lax.cond(want == Want.ROWS, rows, lambda: resume(number, _jacobian(problem, x)))

        number = lax.cond(state.session, lambda: state.session, lambda: self._open(problem, state))
        request = resume(number, None)
        if Shape.of(problem).has_jax:
            request = lax.while_loop(lambda request: request[1] != Want.NOTHING, serve, request)
        latest = lambda number: (number, Session.live[int(number)].latest())
        number, record = call_host(latest, (_NUMBER, _record_like(problem)), request[0])
        return state._replace(session=number), _report(problem, record)

    def _verdict(self) -> Verdict:
        return MeasuredVerdict()

    def _finish(self, state: State) -> None:
        tell_host(Session.close, state.session)


def _outputs(problem: Problem, x: Array) -> Array:
    """With zeros for the terms that the host evaluates."""
    return join(
        jnp.zeros(term.size, x.dtype) if term.is_on_host else term.guarded()(x)
        for term in problem.terms
    )


def _jacobian(problem: Problem, x: Array) -> Array:
    """Of the outputs, where JAX has it."""
    return join(
        jnp.zeros((term.size, x.size), x.dtype)
        if term.is_on_host or not term.order
        else term.jacobian(x)
        for term in problem.terms
    )


def _record_like(problem: Problem) -> Record:
    floats = lambda *shape: jax.ShapeDtypeStruct(shape, problem.dtype)
    flags = lambda *shape: jax.ShapeDtypeStruct(shape, np.bool_)
    n, m, counts = problem.n, problem.n_rows, jax.ShapeDtypeStruct((3,), np.int32)
    arrays = floats(n), floats(sum(problem.cones.sizes)), floats(m), floats(n), flags(m)
    numbers: Any = [floats()] * 4
    return Record(*arrays, *numbers, flags(), _NUMBER, _NUMBER, counts, arrays[:2])  # type: ignore[call-arg]


def _report(problem: Problem, record: Record) -> Report:
    x, rows = record.x, problem.rows_from(problem.cones.parts(record.outputs))
    value, violation = problem.highest(x, rows), problem.violation(x, rows)
    is_optimal, yes = record.status == Status.CONVERGED, jnp.array(True)
    point = {"x": x, "rows": rows, "multipliers": record.multipliers, "error": record.error}
    point |= {"value": value, "violation": violation}
    estimate = Estimate(
        **point,
        noise=jnp.zeros_like(value),
        scale=_MOVED * record.scale,
        infeasibility=record.infeasibility,
        is_nearly_feasible=record.is_nearly_feasible,
        descent=record.descent,
        is_sloped=yes,
        is_finite=yes,  # the session says so in its status
    )
    assessment = Assessment(
        **point,
        bound_multipliers=record.bound_multipliers,
        scale=record.scale,
        variation=record.scale,
        active=record.active,
        is_optimal=is_optimal,
        cause=record.cause,
    )
    lowest_x, lowest_outputs = record.lowest
    lowest_rows = problem.rows_from(problem.cones.parts(lowest_outputs))
    return Report(
        *(x, rows, record.multipliers),
        status=jnp.where(is_optimal, RUNNING, record.status),
        estimate=estimate,
        evaluations=Evaluations(*record.evaluations),
        evidence=Evidence(assessment, lowest_x, lowest_rows),
    )
