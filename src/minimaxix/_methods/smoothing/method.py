"""`Smoothing`: rounds of descent on a smooth function, between updates of the multipliers."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from ..._kkt.matrix_free import MatrixFreeSystem
from ..._linalg.products import probe, ratio
from ..._model.problem import Problem
from ..._optimality.estimate import Estimate, estimate
from ..._optimality.report import Report
from ..._tracing.program import Layout
from ..protocol import Method
from .box import Box
from .descent import Driver, Round
from .merit import Merit

# The multipliers converge linearly, so float64 is asked for a digit less than with Newton's method.
_TOL_FLOAT64, _TOL_FLOAT32 = 1e-7, 5e-5
# The first and largest softness: a kink is smoothed over this fraction of the size of x.
_SOFTEST = 0.1
# Random directions for the lengths of the rows' gradients, which are needed only roughly.
_PROBES = 4
# A round may not violate a constraint by more than this many sizes of x, or twice as much as it
# did at first. Further out, a nonconvex objective can outrun the penalty.
_MOST_VIOLATION, _VIOLATION_GROWTH = 10, 2
# A start moves off a bound or a saddle by size / this: enough for a slope, yet still nearby.
_PERTURBATION_DIVISOR = 100
_ROUNDINGS = 8  # in the merit function's own terms, which the noise of the rows does not cover
# A residual that falls by less than this factor in a round is slow, and calls for more sharpness,
_EXPECTED_FALL = 4
# unless its error is this many times below the tolerance, and so no obstacle to success,
_TOL_MARGIN = 4
# or below this share of the whole error. After an unfinished round, sharpness must matter more.
_RELEVANT, _DOMINANT = 0.01, 0.5
# Below this share of an unfinished round's error, the optimizer is what lags: softness helps it.
_MINOR = 0.1
_SHARPENING, _SOFTENING = 4, 2  # unequal, so that taking turns still sharpens
_SHARPEST = 10  # machine epsilons: a narrower smoothing would be lost in the rounding of the rows
# An inexact round can leave a residual small by chance. So the reference for the next one falls by
# at most the first factor, unless it would then exceed the residual by more than the second.
_FASTEST_FALL, _REFERENCE_RANGE = 8, 30
# A weight of zero could never grow again, so up to 1 / this of the total is spread evenly.
_MIXING_DIVISOR = 100
# Farkas's test takes a gradient within this many tolerances for zero, as rounds are inexact.
_CANCELLED = 10


class State(NamedTuple):
    """The end of a round. The pairs are for the components and for the constraints."""

    x: Array
    merit: Merit
    softness: Array  # a pair: the width, and the inverse penalty, without their units
    residuals: Array  # a pair: how far the multipliers were from settled before the round
    round: Round
    first: Array


class Scales(NamedTuple):
    """Sizes at the start of a round, which take the units out of every setting."""

    length: Array  # of x; a power of two, so that dividing by it is exact
    slope: Array  # of the weighted components
    variation: Array  # of F over that length
    norms: Array  # of the constraints' gradients, never zero
    force: Array  # of the constraints' gradients times their multipliers


@dataclass(frozen=True)
class Smoothing(Method):
    """The entropy (log-sum-exp) method with multiplier updates, driven by an optax optimizer.

    Each step runs the optimizer on `mu * log(sum(w * exp(f / mu)))` plus an augmented Lagrangian
    for the constraints, then replaces the weights w by `softmax(log(w) + f / mu)`. Because the
    weights converge to the multipliers, mu need not go to zero. It takes every kind of
    constraint, and its memory is linear in the numbers of variables and of components.

    Attributes:
        optimizer: An optax optimizer; `None` means `optax.lbfgs()`. It sees parameters
            structured like `x0`, so `optax.lookahead` is refused. Build it once: each new
            optimizer object compiles again.

    Examples:
        >>> import jax.numpy as jnp, minimaxix as mx
        >>> fun = lambda x: jnp.array([jnp.sum(x**2), jnp.sum((x - 2) ** 2)]) / x.size
        >>> sol = mx.solve(fun, jnp.zeros(20_000), method=mx.Smoothing())
        >>> bool(sol.success), round(float(sol.value), 3)
        (True, 1.0)
    """

    optimizer: optax.GradientTransformation | None = None

    patience: ClassVar[int] = 20  # fewer than usual, since a step is a whole round of updates
    _follows_changes: ClassVar[bool] = True
    _default_tols = _TOL_FLOAT64, _TOL_FLOAT32

    def __post_init__(self) -> None:
        parts = (getattr(self.optimizer, name, None) for name in ("init", "update"))
        if self.optimizer is not None and not all(map(callable, parts)):
            raise TypeError(
                "optimizer must be an optax optimizer that has been built, such as optax.lbfgs()"
                f" or optax.adam(1e-2), or None; got {self.optimizer!r}."
            )

    @property
    def is_dense(self) -> bool:
        return False

    def init(self, problem: Problem, x: Array) -> State:
        if problem.has_bounds:
            # Off the bounds, where a log or a square root has no derivative.
            inside = Box.of(problem, problem.typical / _PERTURBATION_DIVISOR).inside(x)
            x = jnp.where(problem.is_warm, x, inside)
        one, zeros = jnp.ones((), x.dtype), jnp.zeros(problem.n_rows, x.dtype)
        merit = Merit(zeros, one, 1 + zeros[problem.n_components :])
        softness, residuals = jnp.full(2, _SOFTEST, x.dtype), jnp.full(2, jnp.nan, x.dtype)
        return State(x, merit, softness, residuals, self._driver(problem).init(x), jnp.array(True))

    def step(self, problem: Problem, state: State) -> tuple[State, Report]:
        x, count = state.x, problem.n_components
        rows = problem.rows(x)
        updated = state.merit(problem, rows, jnp.max(rows[:count]))[1]
        multipliers = jnp.where(state.first, _first_multipliers(problem, rows), updated)
        system = MatrixFreeSystem(problem, x, multipliers)
        point = checked = estimate(problem, x, rows, multipliers, system, system.curvature)
        # The check drops the constraints' multipliers under a constant objective. Rounds need them.
        multipliers = point.multipliers.at[count:].set(multipliers[count:])
        point = point._replace(multipliers=multipliers)
        gradient = problem.gradient(x, multipliers)

        # A start without slope may be a saddle, which an optimizer leaves only if x is perturbed.
        converged = point.error <= problem.tol
        perturb = state.first & ~problem.is_warm
        perturb &= jnp.where(converged, point.measures.variation > 0, jnp.all(gradient == 0))
        sizes = jnp.maximum(jnp.abs(x), problem.typical)
        shift = sizes * probe(x.size, x.dtype) / _PERTURBATION_DIVISOR
        state = state._replace(x=problem.clip(jnp.where(perturb, x + shift, x)))

        scales = _measure(problem, point)
        unless_solved = replace(problem, live=problem.live & (perturb | ~converged))
        return self._round(unless_solved, state, point, scales, gradient), Report(
            x,
            rows,
            multipliers,
            stalled=state.first & jnp.isnan(point.error),
            infeasible=_is_infeasible(problem, point, scales, gradient),
            saddle=perturb,
            estimate=checked,
        )

    def _round(
        self, problem: Problem, state: State, point: Estimate, scales: Scales, gradient: Array
    ) -> State:
        softness, residuals = _adapt(problem, state, point, scales)
        merit = _next_merit(problem, state, point, scales, softness)
        # The merit function's largest curvature is about `unit / length**2`.
        unit, length = scales.variation / jnp.min(softness), scales.length
        violation = _violation(problem, point.rows, scales)
        most = jnp.maximum(_MOST_VIOLATION * length, _VIOLATION_GROWTH * violation)
        z, box = state.x, None
        if problem.has_bounds:
            box = Box.of(problem, _SOFTEST * length)
            z = box.preimage(box.release(z, -gradient / unit * length**2))

        @jax.jit  # traced once for the several places that call it
        def objective(z: Array) -> tuple[Array, Array]:
            x, slope = (z, 1) if box is None else box.point(z)
            rows, pull = _linearise(problem, x)
            value, multipliers = merit(problem, rows, point.value)
            value = value / unit
            gradient = jnp.where(slope == 0, 0, pull(multipliers) * slope) / unit
            usable = jnp.isfinite(value + jnp.sum(0 * rows) + jnp.sum(gradient**2))
            usable &= _violation(problem, rows, scales) <= most
            return jnp.where(usable, value, jnp.inf), jnp.where(usable, gradient, 0)

        rounding = _ROUNDINGS * jnp.finfo(z.dtype).eps
        noise = point.noise + rounding * (merit.width + scales.force * length)
        # Along a nearly flat valley, F may be off by the gradient times the size of x. The
        # multipliers mean little until that is below the gap that they are to close.
        gap = jnp.maximum(residuals[0] + _gaps(problem, point)[1], problem.tol * point.scale)
        z, outcome = self._driver(problem).descend(
            objective,
            z,
            state.round,
            length=length,
            noise=noise / unit,
            goal=jnp.where(state.first, jnp.inf, gap / unit / length),
            live=problem.live,
        )
        x = z if box is None else box.point(z)[0]
        return State(x, merit, softness, residuals, outcome, jnp.array(False))

    def _driver(self, problem: Problem) -> Driver:
        if self.optimizer is None:
            # L-BFGS ignores the structure, and one leaf compiles faster than many.
            return Driver(optax.lbfgs(), Layout.of(problem.typical))
        return Driver(self.optimizer, problem.variables)


def _measure(problem: Problem, point: Estimate) -> Scales:
    x, count = point.x, problem.n_components
    largest = jnp.max(jnp.abs(x), initial=1)  # keeps the squares from overflowing
    spread = jnp.maximum(largest * jnp.sqrt(jnp.mean((x / largest) ** 2)), 1)
    length = jnp.ldexp(jnp.ones_like(spread), jnp.frexp(spread)[1] - 1)
    directions = probe(_PROBES * x.size, x.dtype).reshape(_PROBES, x.size)
    changes = jnp.abs(lax.map(lambda d: problem.jacobian_product(x, d), directions))
    norms = jnp.mean(jnp.where(jnp.isfinite(changes), changes, 0), axis=0)
    terms = jnp.abs(point.multipliers) * norms
    slope = jnp.sum(terms[:count])
    variation = jnp.maximum(slope * length, point.scale)
    # A constraint that is flat here may be steep where it comes to hold.
    norms = jnp.maximum(norms, jnp.abs(point.rows) / length)[count:]
    positive = lambda a: jnp.where(a > 0, a, 1)
    return Scales(length, slope, positive(variation), positive(norms), jnp.sum(terms[count:]))


def _first_multipliers(problem: Problem, rows: Array) -> Array:
    f = rows[: problem.n_components]
    cold = jnp.pad((f == jnp.max(f)).astype(f.dtype), (0, rows.size - f.size))
    warm = problem.warm_multipliers
    if warm is None:
        return cold
    return jnp.where(problem.is_warm & jnp.all(jnp.isfinite(warm)), warm, cold)


def _violation(problem: Problem, rows: Array, scales: Scales) -> Array:
    """About how far the worst constraint is from holding, in the units of x."""
    _, c, h = problem.split(rows)
    return jnp.max(jnp.concatenate([c, jnp.abs(h)]) / scales.norms, initial=0)


def _gaps(problem: Problem, point: Estimate) -> Array:
    """The complementarity gaps of the components and of the constraints, in the units of F."""
    count = problem.n_components
    of_components = jnp.sum(point.multipliers[:count] * (point.value - point.rows[:count]))
    return jnp.stack([of_components, jnp.sum(jnp.abs(point.multipliers * point.rows)[count:])])


def _adapt(problem: Problem, state: State, point: Estimate, scales: Scales) -> tuple[Array, Array]:
    """Sharpen where the multipliers settle slowly, and soften where the optimizer cannot cope."""
    count, gaps, solved = problem.n_components, _gaps(problem, point), state.round.solved
    with_multiplier = jnp.where(point.multipliers != 0, jnp.abs(point.rows), 0)[count:]
    slack = jnp.max(with_multiplier / scales.norms, initial=0)
    residuals = jnp.stack([gaps[0], jnp.maximum(slack, _violation(problem, point.rows, scales))])

    errors = ratio(jnp.maximum(gaps - point.noise, 0), point.scale)
    errors = jnp.fmin(errors.at[1].max(point.infeasibility), point.error)
    slow = (residuals > state.residuals / _EXPECTED_FALL) & (errors > problem.tol / _TOL_MARGIN)
    sharpen = slow & (errors >= jnp.where(solved, _RELEVANT, _DOMINANT) * point.error)
    soften = ~solved & (errors < _MINOR * point.error)
    softness = jnp.where(soften, _SOFTENING, 1) * state.softness
    softness = jnp.where(sharpen, state.softness / _SHARPENING, softness)
    softness = jnp.clip(softness, _SHARPEST * jnp.finfo(problem.dtype).eps, _SOFTEST)
    reference = jnp.minimum(state.residuals / _FASTEST_FALL, _REFERENCE_RANGE * residuals)
    return softness, jnp.where(state.first, jnp.nan, jnp.fmax(residuals, reference))


def _next_merit(
    problem: Problem, state: State, point: Estimate, scales: Scales, softness: Array
) -> Merit:
    count = problem.n_components
    width = softness[0] * scales.variation
    # The share fades with the error, so that it does not bias the solution.
    share = jnp.fmin(point.error, 1) * jnp.minimum(point.scale / width, 1) / _MIXING_DIVISOR
    share = jnp.maximum(share, jnp.finfo(problem.dtype).eps)
    share = jnp.where(state.first & ~problem.is_warm, 1, share)
    weights = (1 - share) * point.multipliers[:count] + share / count
    row_scales = scales.norms * scales.length
    penalties = scales.variation / row_scales / row_scales / softness[1]
    return Merit(jnp.concatenate([weights, point.multipliers[count:]]), width, penalties)


def _is_infeasible(problem: Problem, point: Estimate, scales: Scales, gradient: Array) -> Array:
    """Farkas's test: a weighted sum of the constraints is positive, and its gradient cancels."""
    count = problem.n_components
    excess = jnp.sum(point.multipliers[count:] * point.rows[count:]) / scales.length
    room = jnp.abs(problem.clip(point.x - jnp.sign(gradient) * scales.length) - point.x)
    bound = _CANCELLED * problem.tol * jnp.minimum(scales.force, excess)
    remainder = jnp.linalg.norm(gradient / bound * (room / scales.length)) + scales.slope / bound
    return (remainder < 1) & (bound > 0) & jnp.isfinite(bound)


def _linearise(problem: Problem, x: Array) -> tuple[Array, Any]:
    """The rows, and the map from multipliers to the gradient of the Lagrangian."""
    if not problem.modes.reverse:
        return problem.rows(x), lambda multipliers: problem.gradient(x, multipliers)
    rows, pull = jax.vjp(problem.rows, x)
    return rows, lambda multipliers: pull(multipliers)[0]
