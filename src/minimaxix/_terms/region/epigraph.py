"""The kinks of a set's `ineq`, lifted: each gets variables of its own, and rows that bound it.

So a budget `abs(t).sum() <= 3` is the polytope that it stands for, and the barrier method meets no
corner. The new variables run from -1 to 1, in units of each kink's `reach`.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg.products import finite
from ..._linalg.stacks import join
from ..._tracing.kinks import Kind, Kinks, Site, findings_of, kinks_of
from ..kinks.forms import exact
from ..traced import Traced

# A new variable may reach this many times the largest argument that its kink was seen to have.
_ROOM = 16
# At a start it lies this share of that argument above the kink.
_MARGIN = 1e-3


def _kinks(limits: Traced | None) -> Kinks | None:
    if limits is None or not findings_of(limits.program, False).has_rising:
        return None
    return kinks_of(limits.program, False)


def _lifted_sites(limits: Traced | None) -> dict[int, Site]:
    kinks = _kinks(limits)
    each = enumerate(kinks.sites.values()) if kinks else ()
    return {number: site for number, site in each if kinks and kinks.is_lifted(number)}


def _shape(site: Site) -> tuple[int, ...]:
    """Of its variables. A sum of the k largest has a threshold, and each entry's excess over it."""
    return (1 + site.shape[0] * (site.k > 1), *site.batch)


def sizes(limits: Traced | None) -> tuple[int, int]:
    """How many variables and rows lifting adds."""
    sites = _lifted_sites(limits).values()
    rows = {Kind.PAIR: lambda s: 2, Kind.NORM: lambda s: 1, Kind.TOP: lambda s: s.shape[0]}
    n_rows = sum(rows[site.kind](site) * math.prod(site.batch) for site in sites)
    return sum(math.prod(_shape(site)) for site in sites), n_rows


def _run(limits: Any, t: Array, lifted_form: Any) -> list[Any]:
    kinks, sites = _kinks(limits), _lifted_sites(limits)
    assert kinks is not None

    def form(number: int, site: Site, argument: Any) -> Array:
        if number not in sites:
            return exact(site, argument)
        entries = jnp.stack(argument) if site.kind == Kind.PAIR else argument
        return lifted_form(site, entries.astype(t.dtype), exact(site, argument))

    return kinks.run([*limits.constants, *limits.program.variables.split(t)], form)


def reaches(limits: Traced | None, points: Array) -> list[Array]:
    """For each lifted site, from its arguments at these values of t."""

    def at(t: Array) -> list[Array]:
        found = []

        def note(site: Site, entries: Array, value: Array) -> Array:
            found.append(finite(jnp.abs(entries)))
            return value

        _run(limits, t, note)
        return found

    largest = [jnp.max(each, (0, 1)) for each in jax.vmap(at)(points)] if _kinks(limits) else []
    return [_ROOM * jnp.where(each > 0, each, 1) for each in largest]


def variables_at(limits: Traced | None, reach: list[Array], t: Array) -> Array:
    """Those with which the new rows hold at t."""
    found, each = [], iter(reach)

    def note(site: Site, entries: Array, value: Array) -> Array:
        unit, margin = next(each), _MARGIN / _ROOM
        if site.kind == Kind.NORM:
            found.append(2 * (value / unit + margin) - 1)
        elif site.k == 1:
            found.append(value / unit + margin)
        else:
            threshold = jnp.sort(entries, axis=0)[-site.k]
            excess = jnp.maximum(entries - threshold[None], 0) / unit[None]
            found.extend([threshold / unit, 2 * (excess + margin) - 1])
        return value

    if reach:
        _run(limits, t, note)
    return join((jnp.ravel(part).astype(t.dtype) for part in found), t.dtype)


def rows(limits: Traced, reach: list[Array], t: Array, variables: Array) -> Array:
    """The user's rows in terms of the new variables, and then the new rows."""
    more, each, used = [], iter(reach), 0

    def replaced(site: Site, entries: Array, _: Array) -> Array:
        nonlocal used
        unit, shape = next(each)[None], _shape(site)
        own = variables[used : used + math.prod(shape)].reshape(shape)
        used += own.size
        if site.kind == Kind.NORM:  # in this form the cone is smooth and convex
            length = (unit * (1 + own) / 2)[0]
            more.append(jnp.sum(entries**2, axis=0) / length - length)
            return length
        level, excess = unit * own[:1], unit * (1 + own[1:]) / 2
        more.append(entries - level - (excess if site.k > 1 else 0))
        return site.k * level[0] + jnp.sum(excess, axis=0)

    own = _run(limits, t, replaced)
    return join((jnp.ravel(part).astype(t.dtype) for part in (*own, *more)), t.dtype)
