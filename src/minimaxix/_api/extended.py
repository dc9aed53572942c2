"""The results of a problem with bands or complex outputs, which the flat rows do not tell."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._driver.loop import Outcome
from .._model.motion import places
from .._model.problem import Problem
from .._model.semi_infinite import Placed, SemiInfinite, with_constants
from .complex import Complex, from_pairs
from .over import Banded
from .solution import Solution
from .worst import BandRecord, Worst


@dataclass(frozen=True)
class Extensions:
    """For `fun`, `ineq` and `eq`: their parts if they have bands, or their complex outputs."""

    banded: tuple[Banded | None, ...]
    complex: tuple[Complex | None, ...]

    def problem(self, plain: Problem, warm_start: Solution | None) -> Problem:
        of_fun = self.complex[:1] if self.banded[0] is None else self.banded[0].complex
        plain = replace(plain, has_moduli=any(of_fun))
        if not any(self.banded):
            return plain
        parts = tuple(() if banded is None else banded.parts for banded in self.banded[:2])
        points = None
        if warm_start is not None:
            points = [jnp.asarray(band.entries.samples, plain.dtype) for band in warm_start._bands]
        return SemiInfinite(**vars(plain), parts=parts, warm_points=points)

    def solution(self, plain: Solution, problem: Problem, outcome: Outcome) -> Solution:
        x, (of_fun, _, of_eq) = outcome.point.x, self.complex
        if of_eq is not None:
            multipliers = replace(
                plain.multipliers, eq=from_pairs(plain.multipliers.eq, of_eq.flags)
            )
            plain = replace(plain, multipliers=multipliers)
        if of_fun is not None:
            # The real leaves stay: in the traced program, a black box is zero.
            leaves, structure = jax.tree.flatten(of_fun(problem.constants[0], x))
            both = zip(of_fun.flags, leaves, jax.tree.leaves(plain.components), strict=True)
            merged = jax.tree.unflatten(
                structure, [new if flag else old for flag, new, old in both]
            )
            plain = replace(plain, components=merged)
        if not isinstance(problem, SemiInfinite):
            return plain
        names = [
            f"{name}[{place}]" if banded.is_list else name
            for name, banded in zip(("fun", "ineq"), self.banded, strict=False)
            if banded is not None
            for place, part in enumerate(banded.parts)
            if part.band is not None
        ]
        each = zip(names, problem.bands(), outcome.bands, strict=True)
        records = tuple(_record(*band, outcome) for band in each)
        components = self._components(plain.components, problem, x, records)
        return replace(plain, components=components, _bands=records)

    def _components(self, moduli: Any, problem: Problem, x: Array, records: Any) -> Any:
        """`moduli`, with the complex values where `fun` has bands."""
        if (banded := self.banded[0]) is None:
            return moduli
        outputs, bands = list(moduli) if banded.is_list else [moduli], iter(records)
        for place, (part, own) in enumerate(with_constants(banded.parts, problem.constants[0])):
            raw = banded.complex[place]
            if part.band is None:
                outputs[place] = outputs[place] if raw is None else raw(own, x)
                continue
            points = next(bands).entries.t.reshape(-1, *part.band.shape)
            if raw is not None:
                outputs[place] = jax.vmap(lambda t, raw=raw, own=own: raw([*own[:-2], t], x))(
                    points
                )
        return outputs if banded.is_list else outputs[0]


def _record(name: str, band: Placed, found: Any, outcome: Outcome) -> BandRecord:
    curve, point, peaks = band.curve, outcome.point, found.peaks
    count = curve.band.n_outputs
    values, weights = point.rows[band.rows[:, :count]], point.multipliers[band.rows[:, :count]]
    if band.rows.shape[1] > count:
        mirrored = point.multipliers[band.rows[:, count:]]
        weights += jnp.where(curve.is_absolute[None, :], -mirrored, mirrored)
    outputs = jnp.argmax(jnp.where(found.is_active, jnp.abs(weights), -1), axis=1)
    values, weights = (jnp.take_along_axis(a, outputs[:, None], 1)[:, 0] for a in (values, weights))
    t = places(curve, point.x, found.points, peaks)
    return BandRecord(
        name=name,
        shape=curve.band.shape,
        lower=curve.lower,
        upper=curve.upper,
        entries=Worst(t, weights, values, outputs, t),
        is_active=jnp.any(found.is_active, axis=1),
        picture=found.picture,
        fault=jnp.where(peaks.height[0] == jnp.inf, peaks.t[0], jnp.nan),
    )
