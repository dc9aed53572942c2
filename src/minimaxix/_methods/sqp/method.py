"""`QuasiNewton`: the side of the SQP method that is compiled.

Its functions are dear and its algebra is not, and what it does next depends on every value: noise,
a NaN, a failed probe. So the iteration is NumPy on the host, with active sets of any size and next
to nothing to compile. The loop evaluates the JAX functions for it, on whatever device they use.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import io_callback

from ..._linalg.stacks import join
from ..._model.host import call_host
from ..._model.problem import Problem
from ..._model.smoothness import OPAQUE, highest_order
from ..common.settings import check_count
from ..protocol import Method
from .one_sided import Shape, Want
from .session import Record, Session

_FEW_VARIABLES = 100  # up to which the Hessian model is dense
# A dense model needs a pair for each variable. Beyond that, each pair adds to every step's cost.
_DENSE_PAIRS, _LIMITED_PAIRS = _FEW_VARIABLES, 20
_NO_LIMIT = 2**31 - 1  # the largest count of steps that an int32 holds
_NUMBER = jax.ShapeDtypeStruct((), np.int32)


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

    def __post_init__(self) -> None:
        if self.memory is not None:
            check_count(self, "memory")

    @property
    def is_dense(self) -> bool:
        return False

    def init(self, problem: Problem, x: Array, max_steps: Any = _NO_LIMIT) -> Array:
        """Open a session on the host. The state is its number."""
        shape, boxes = _shape(problem), problem.simulation
        memory = self.memory or (_DENSE_PAIRS if x.size <= _FEW_VARIABLES else _LIMITED_PAIRS)
        free = jnp.full(x.shape, jnp.inf, x.dtype)
        data = {
            "x": x,
            "lower": -free if problem.lower is None else problem.lower,
            "upper": free if problem.upper is None else problem.upper,
            "mirror": problem.mirror,
            "outputs": _outputs(problem, x),
            "tol": problem.tol,
            "max_steps": max_steps,
            "ticket": None if boxes is None else boxes.ticket,
            "traced": [] if boxes is None else boxes.traced,
        }

        # Under jit, the callback is what keeps the black boxes alive.
        def begin(data: dict[str, Any], kept: Any = boxes and boxes.held) -> int:
            return Session(shape, int(memory), data).number

        # With an effect, or XLA might give two solves one session.
        return call_host(begin, _NUMBER, data, callback=io_callback)

    def step(self, problem: Problem, state: Array) -> tuple[Array, Record]:
        """Serve the session until it has a new point. Each call's result feeds the next."""
        point = jax.ShapeDtypeStruct((problem.n,), problem.dtype)

        def resume(number: Array, reply: Array | None) -> tuple[Array, Array, Array]:
            work = lambda number, reply: (number, *Session.live[int(number)].resume(reply))
            return call_host(work, (_NUMBER, _NUMBER, point), number, reply)

        def serve(request: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            number, want, x = request
            rows = lambda: resume(number, _outputs(problem, x))
            return lax.cond(want == Want.ROWS, rows, lambda: resume(number, _jacobian(problem, x)))

        request = resume(state, None)
        if _shape(problem).has_jax:
            request = lax.while_loop(lambda request: request[1] != Want.NOTHING, serve, request)
        latest = lambda number: (number, Session.live[int(number)].latest())
        return call_host(latest, (_NUMBER, _record(problem)), request[0])

    def finish(self, problem: Problem, state: Array) -> Record:
        """Close the session, and return its solution or its best point."""
        close = lambda number: Session.live[int(number)].close()
        return call_host(close, _record(problem), state, callback=io_callback)


def _shape(problem: Problem) -> Shape:
    pairs = zip(problem.programs, problem.constants, strict=True)
    return Shape(
        sizes=tuple(program.output.size for program in problem.programs),
        underivable=tuple(highest_order(*pair, problem.dtype) == 0 for pair in pairs),
        has_jax=problem.simulation is None or problem.simulation.has_jax,
    )


def _outputs(problem: Problem, x: Array) -> Array:
    return join(problem.evaluate(index, x) for index in range(3))


def _jacobian(problem: Problem, x: Array) -> Array:
    """Of the outputs, each function in the mode that it allows."""

    def of_one(index: int, is_underivable: bool) -> Array:
        program = problem.programs[index]
        count, function = program.output.size, lambda x: problem.evaluate(index, x)
        if is_underivable or not count:
            return jnp.zeros((count, x.size), x.dtype)
        if program.uses("custom_vjp_call"):  # row by row, as a callback need not take a batch
            return lax.map(jax.vjp(function, x)[1], jnp.eye(count, dtype=x.dtype))[0]
        if program.uses(*OPAQUE):
            column = lambda direction: jax.jvp(function, (x,), (direction,))[1]
            return lax.map(column, jnp.eye(x.size, dtype=x.dtype)).T
        is_reverse = 2 * count < x.size and not program.uses("while")
        return (jax.jacrev if is_reverse else jax.jacfwd)(function)(x)

    return join(of_one(*pair) for pair in enumerate(_shape(problem).underivable))


def _record(problem: Problem) -> Record:
    floats = lambda *shape: jax.ShapeDtypeStruct(shape, problem.dtype)
    return Record(
        x=floats(problem.n),
        outputs=floats(sum(program.output.size for program in problem.programs)),
        multipliers=floats(problem.n_rows),
        bound_multipliers=floats(problem.n),
        active=jax.ShapeDtypeStruct((problem.n_rows,), np.bool_),
        error=floats(),
        scale=floats(),
        ending=_NUMBER,
        evaluations=jax.ShapeDtypeStruct((3,), np.int32),
    )
