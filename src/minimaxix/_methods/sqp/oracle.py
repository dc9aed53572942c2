"""What the iteration may ask about the problem, and what it answers."""

from collections.abc import Generator, Iterable
from itertools import islice
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from ..._host import Floats
from ..._status import Cause, Status

T = TypeVar("T")
# Only the compiled loop can evaluate JAX functions, so all that may need them is a generator,
# which yields its request to the loop and is sent the reply.
Asking: TypeAlias = Generator[Any, Any, T]
# What stands for -inf, the usual mask of a maximum: far down, but with a finite square.
PADDING = -1e100
# So many independent evaluations are under way at most, which bounds the memory for their points.
_WIDEST = 1024


class Ahead(NamedTuple):
    """Yielded just before black boxes are evaluated, with what workers might fetch meanwhile."""

    queries: list[Any]


def together(tasks: Iterable[Asking[T]]) -> Asking[list[T]]:
    """The results of tasks that do not depend on each other, whose evaluations go out together.

    Each in turn runs up to its next evaluation. That order is the same with and without workers.
    """
    waiting, results = enumerate(tasks), {}
    while running := dict(islice(waiting, _WIDEST)):
        while running:
            queries = []
            for index, task in list(running.items()):
                try:
                    found = next(task)
                    while not isinstance(found, Ahead):
                        found = task.send((yield found))
                    queries += found.queries
                except StopIteration as end:
                    results[index] = end.value
                    del running[index]
            if running:
                yield Ahead(queries)
    return [results[index] for index in range(len(results))]


class Model(NamedTuple):
    """The rows linearised at x."""

    x: Floats
    rows: Floats
    jacobian: Floats


class Ending(NamedTuple):
    """How an iteration ends."""

    status: Status
    cause: Cause = Cause.NONE


class Point(NamedTuple):
    """An iterate, and what is known of it.

    Attributes:
        error: The decrease that is left, scaled so that `tol` is what the verdict allows.
        infeasibility: The largest violation, relative to the size of its constraint.
        allowed: The change in F that does not matter.
    """

    model: Model
    multipliers: Floats
    error: float = np.inf
    infeasibility: float = 0
    allowed: float = 0
    ending: Ending | None = None


class Oracle(Protocol):
    """The problem in its free variables, as `count` components and then constraints `row <= 0`.

    Attributes:
        count: The number of components.
        pairs: The number of equalities. Each is two rows, and they come last: h, then -h.
        lower: The lower bounds, infinite where there is none.
        upper: The upper bounds.
        differenced: For each row, whether it comes without a derivative.
        precision: For each row, the machine epsilon of its arithmetic.
        dtype: The precision in which the solution is returned.
        lowest: The lowest feasible point that was evaluated, with its rows.
    """

    count: int
    pairs: int
    lower: Floats
    upper: Floats
    differenced: np.ndarray
    precision: Floats
    dtype: Any
    lowest: tuple[Floats, Floats] | None

    def rows(self, x: Floats, only_differenced: bool = False) -> Asking[Floats]:
        """The rows. With `only_differenced`, the others may hold anything finite."""

    def jacobian(self, x: Floats) -> Asking[Floats]:
        """The derivatives that the problem has; zero in the differenced rows."""


def generic(size: int, seed: int) -> Floats:
    """A fixed vector with irregular signs and sizes near 1, which no symmetry cancels."""
    rng = np.random.default_rng(seed)
    return rng.choice([-1, 1], size) * rng.uniform(0.5, 1, size)


def inward(oracle: Oracle, x: Floats, step: Floats) -> Floats:
    """`step`, with the entries that would leave the bounds reversed, or else shortened."""
    above, below = oracle.upper - x, x - oracle.lower
    ahead, behind = np.where(step > 0, above, below), np.where(step > 0, below, above)
    step = np.where((ahead < np.abs(step)) & (behind > ahead), -step, step)
    return np.clip(step, -below, above)
