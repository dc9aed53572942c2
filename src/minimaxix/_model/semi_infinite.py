"""A problem with bands, and the finite problems that stand in for it.

The *sampled* problem has a row for each output at each of a band's sample points. The *reduced*
problem is the same at a solution, but its peaks move with x and the data, so it has the derivatives
of the continuum (the local reduction of Hettich and Kortanek, SIAM Review 35, 1993).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tracing.program import Layout, Program, flatten
from .._tracing.rewriting import guarded
from .ascent import Peaks
from .band import Band, Curve, Outline
from .motion import moving_outputs
from .problem import Problem


class Samples(NamedTuple):
    """Where a band is sampled. The first points are its peaks at the point `anchor`.

    As x moves, so does a smooth peak, and it ends up higher than the function at its old place by
    `|lever (x - anchor)|^2 / 2`. With that added to its row, the exchange is Newton's method.
    """

    points: Array
    picks: Array
    levers: Array
    anchor: Array

    @staticmethod
    def shapes(band: Outline) -> list[tuple[int, ...]]:
        n, peaks = band.n_variables, band.n_peaks
        points = band.n_samples, band.dimension
        return [points, (peaks, band.n_outputs), (peaks, band.dimension, n), (n,)]

    def rise(self, x: Array) -> Array:
        """What is added to each output at each point."""
        rise = jnp.sum((self.levers @ (x - self.anchor)) ** 2, axis=1) / 2
        return jnp.pad(self.picks * rise[:, None], ((0, len(self.points) - len(rise)), (0, 0)))


@dataclass(frozen=True)
class Part:
    """One of the functions in `fun` or `ineq`. A band's constants end with its two limits."""

    program: Program
    n_constants: int
    band: Band | None

    def stacked(self, outputs: Array) -> Any:
        """The outputs at many points, as the function's pytree with a leading axis."""
        return jax.vmap(self.program.output.unflatten)(outputs)


def with_constants(
    parts: Sequence[Part], constants: Sequence[Any]
) -> Iterator[tuple[Part, list[Any]]]:
    ends = np.cumsum([0, *(part.n_constants for part in parts)])
    for part, start, end in zip(parts, ends, ends[1:], strict=False):
        yield part, list(constants[start:end])


def curve_of(part: Part, constants: list[Any], is_absolute: Any = None) -> Curve:
    *own, lower, upper = constants
    assert part.band is not None
    return Curve(part.band, jnp.ravel(lower), jnp.ravel(upper), is_absolute, own)


def sampled_outputs(parts: Sequence[Part], constants: Sequence[Any], x: Array) -> list[Any]:
    """The output of each part. The constants of all the parts are followed by their samples."""
    rest, outputs = iter(constants[sum(part.n_constants for part in parts) :]), []
    for part, own in with_constants(parts, constants):
        if part.band is None:
            outputs.append(part.program.output.unflatten(part.program(own, x)))
        else:
            samples = Samples(*(next(rest) for _ in Samples._fields))
            values = jax.vmap(partial(curve_of(part, own), x))(samples.points)
            outputs.append(part.stacked(values + samples.rise(x)))
    return outputs


def origins(parts: Sequence[Part]) -> np.ndarray:
    """For each sampled output, which of the outputs at a single t it is."""
    first, found = 0, [np.zeros(0, int)]
    for part in parts:
        for size in map(math.prod, part.program.output.shapes):
            copies = 1 if part.band is None else part.band.n_samples
            found.append(np.tile(first + np.arange(size), copies))
            first += size
    return np.concatenate(found)


class Placed(NamedTuple):
    """A band within a problem.

    Attributes:
        in_fun: Whether it stands in `fun`, and not in `ineq`.
        rows: The row of each output at each sample, and then those of their mirror images.
    """

    curve: Curve
    in_fun: bool
    rows: np.ndarray


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SemiInfinite(Problem):
    """The sampled problem without its samples, which are the last constants of its programs.

    Attributes:
        parts: For `fun` and for `ineq`, its parts if a band is among them, and else nothing.
        warm_points: For each band, the samples to which `warm_multipliers` belong, or `None`.
    """

    parts: tuple[tuple[Part, ...], ...] = field(metadata={"static": True})
    warm_points: list[Array] | None

    def hoisted(self) -> Problem:
        return self  # each sampled problem is hoisted by itself

    def bands(self) -> list[Placed]:
        placed = []
        for index, parts in enumerate(self.parts):
            which, first = origins(parts), 0
            for part, own in with_constants(parts, self.constants[index]):
                count = part.program.output.size
                if part.band is not None:
                    rows = np.stack([np.flatnonzero(which == first + i) for i in range(count)], 1)
                    is_absolute = jnp.zeros(count, bool)
                    if index == 0 and self.mirror is not None:
                        is_absolute = jnp.asarray(self.mirror)[rows[0]] < 0
                        rows = np.hstack([rows, rows + which.size])
                    curve = curve_of(part, own, is_absolute)
                    placed.append(Placed(curve, index == 0, rows + index * self.n_components))
                first += count
        return placed

    def sampled(self, samples: Sequence[Samples]) -> Problem:
        constants = [list(own) for own in self.constants]
        for band, own in zip(self.bands(), samples, strict=True):
            constants[0 if band.in_fun else 1] += own
        return Problem(**{**self._members(), "constants": tuple(constants)})

    def reduced(self, findings: Sequence[Any]) -> Problem:
        found = jax.lax.stop_gradient([(band.points, band.peaks) for band in findings])
        return Reduced(**self._members(), parts=self.parts, found=found)

    def _members(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(Problem)}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Reduced(Problem):
    """To be evaluated and differentiated only at the x for which its peaks were found."""

    parts: tuple[tuple[Part, ...], ...] = field(metadata={"static": True})
    found: list[tuple[Array, Peaks]]

    def evaluate(self, index: int, x: Array) -> Array:
        if index >= len(self.parts) or not self.parts[index]:
            return super().evaluate(index, x)
        if self.widths is not None and self.widths[index].size:
            raise ValueError(
                "A solve with eigenvalues or singular values in or beside an mx.over cannot be"
                " differentiated. Solve again at the points sol.worst[i].samples, without mx.over,"
                " and differentiate that."
            )
        earlier = sum(part.band is not None for parts in self.parts[:index] for part in parts)
        found, outputs = iter(self.found[earlier:]), []
        for part, own in with_constants(self.parts[index], self.constants[index]):
            if part.band is None:
                outputs.append(guarded(part.program)(own, x))
            else:
                safe = replace(part, band=replace(part.band, program=guarded(part.program)))
                outputs.append(part.stacked(moving_outputs(curve_of(safe, own), x, *next(found))))
        return flatten(outputs, x.dtype)

    def rounding(self, x: Array) -> Array:
        return jnp.zeros(self.n_rows, self.dtype)  # the solution has passed the check already


def single_layout(parts: Sequence[Part], is_list: bool) -> Layout:
    """The layout of the outputs if each band had a single t."""
    trees = [
        p.program.output.structure.unflatten(
            np.broadcast_to(0.0, s) for s in p.program.output.shapes
        )
        for p in parts
    ]
    return Layout.of(trees if is_list else trees[0])
