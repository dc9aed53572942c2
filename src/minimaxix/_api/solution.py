"""What a solve returns."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from .._model.evaluations import Evaluations
from .._status import ROUNDED, Cause, Status, explain
from .._terms.band import BandRecord, Worst

# Added to a solution's cause if the call had `absolute`, which its message must then not advise.
HAD_ABSOLUTE = 64
# Added to it if `lexicographic` failed at a level after the first.
BELOW_PEAK = 128
_BELOW_PEAK = "The peak is minimised, but a level below it is not. "


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Multipliers:
    """The Lagrange multipliers, each structured like what it belongs to.

    At a solution, the gradients of the components and constraints, weighted by these, plus
    `upper - lower`, sum to zero.

    Attributes:
        components: Weights whose magnitudes sum to 1. An `absolute` one has the sign of its f_i.
        ineq: At least zero; `None` without `ineq`.
        eq: Of either sign; `None` without `eq`.
        lower: At least zero, like `x`; zero where there is no bound.
        upper: Likewise.
    """

    components: Any
    ineq: Any
    eq: Any
    lower: Any
    upper: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class History:
    """The start and each step, along an axis of length `max_steps + 1`; NaN after `steps`.

    Attributes:
        value: F at each point.
        violation: The largest constraint violation at each point.
        kkt_error: The scaled first-order error at each point.
        x: The points, structured like `x0`.
    """

    value: Array
    violation: Array
    kkt_error: Array
    x: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Solution:
    """The result of a solve: an immutable pytree that `jit`, `vmap` and `scan` can carry.

    After a failure it holds the best point seen: the lowest feasible one, or else the one with
    the least violation.

    Attributes:
        x: The point, structured like `x0`.
        components: `fun(x)`, structured like its output.
        value: F(x), the largest component, or the largest magnitude where `absolute` holds.
        violation: The largest violation of a constraint or bound, in the user's units.
        multipliers: `.components`, `.ineq`, `.eq`, `.lower` and `.upper`.
        active: Which components attain the maximum, structured like `components`.
        kkt_error: The scaled first-order error, which `tol` bounds.
        status: An integer array that compares equal to a member of `Status`.
        steps: The number of iterations taken.
        history: With `history=True`, `.value`, `.violation`, `.kkt_error` and `.x` at each step.
        evaluations: How often `.values`, `.jacobians` and `.hessians` were evaluated.
    """

    x: Any
    components: Any
    value: Array
    violation: Array
    multipliers: Multipliers
    active: Any
    kkt_error: Array
    status: Array
    steps: Array
    history: History | None
    _cause: Array
    evaluations: Evaluations
    _bands: tuple[BandRecord, ...] = ()
    _rounding: Array | float = 0.0  # the accuracy of a success, where rounding and not tol sets it

    @property
    def worst(self) -> tuple[Worst, ...]:
        """Where each `mx.over` is active: those of `fun`, and then those of `ineq`."""
        return tuple(band.worst() for band in self._bands)

    @property
    def success(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, a line for each outcome. Not under `jit`."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "message is text, so it cannot be traced. Return the Solution from jit, vmap or"
                " grad and read it there, or use status."
            )
        status, cause = np.asarray(self.status), np.asarray(self._cause)
        rounding = np.broadcast_to(self._rounding, status.shape)

        def tell(status: int, code: int, is_rounded: bool) -> str:
            if is_rounded:
                return ROUNDED.format(accuracy=rounding.max())
            is_below_peak, code = divmod(code, BELOW_PEAK)
            had_absolute, cause = divmod(code, HAD_ABSOLUTE)
            faults = (band.fault_in_words() for band in self._bands if cause == Cause.TERM)
            reason = explain(status, cause, bool(had_absolute)) + "".join(faults)
            return _BELOW_PEAK * is_below_peak + reason

        if status.ndim == 0:
            return tell(int(status), int(cause), bool(rounding > 0))
        columns = (column.ravel().tolist() for column in (status, cause, rounding > 0))
        counts = Counter(zip(*columns, strict=True))
        return "\n".join(f"{n} of {status.size}: {tell(*key)}" for key, n in counts.most_common())

    def __repr__(self) -> str:
        fields = (self.status, self.value, self.x)
        leaves = jax.tree.leaves(fields)
        if any(field is None for field in fields) or not all(map(_is_concrete, leaves)):
            return f"Solution(x={self.x!r}, value={self.value!r}, status={self.status!r}, ...)"
        title, lines = self._summary() if np.ndim(self.status) == 0 else self._batch_summary()
        return "\n".join([title, *(f"  {name:<10} {text}" for name, text in lines.items())])

    def _summary(self) -> tuple[str, dict[str, str]]:
        active = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.active)])
        with np.printoptions(precision=6, threshold=8, edgeitems=3, linewidth=200):
            x = " ".join(str(jax.tree.map(np.asarray, self.x)).split())
        lines = {
            "value": f"{float(self.value):.10g}",
            "x": x if len(x) <= 200 else x[:196] + " ...",
            "active": f"{np.count_nonzero(active)} of {active.size} components",
            "violation": f"{float(self.violation):.1e}",
            "kkt_error": f"{float(self.kkt_error):.1e}",
        }
        if not self.success:
            lines["message"] = self.message
        return f"Solution: {Status(int(self.status)).name} after {int(self.steps)} steps", lines

    def _batch_summary(self) -> tuple[str, dict[str, str]]:
        status, steps = np.asarray(self.status), np.asarray(self.steps)
        counts = zip(*np.unique(status, return_counts=True), strict=True)
        lines = {"status": ", ".join(f"{n} {Status(int(code)).name}" for code, n in counts)}
        if (values := np.asarray(self.value)[status == Status.CONVERGED]).size:
            lines["value"] = f"{values.min():.10g} to {values.max():.10g} over the successes"
        if steps.size:
            lines["steps"] = f"median {np.median(steps):g}, most {steps.max()}"
        return f"Solution: a batch of shape {status.shape}", lines


def _is_concrete(leaf: Any) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.generic) and not isinstance(
        leaf, jax.core.Tracer
    )
