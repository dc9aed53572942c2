"""From `fun`, `ineq` and `eq` to their terms, and from flat outputs back to the user's pytrees."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._terms.band import Band, Chart, Charted, Outline, columns_of
from .._terms.black_box import BlackBox
from .._terms.complex import Flags, Moduli, each_output
from .._terms.cones import Cones
from .._terms.derivatives import highest_order
from .._terms.region import Cuts, Region, WideOutline
from .._terms.spectrum import Spectrum
from .._terms.term import Term
from .._terms.traced import Traced
from .._tracing.program import Layout
from .._tracing.rewriting import has_spectra
from .arrays import Target, as_mask, is_traced
from .black_boxes import BlackBoxes
from .functions import Trace, trace_function
from .over import Over


@dataclass(frozen=True)
class Form:
    """How the user wrote one of `fun`, `ineq` and `eq`.

    Attributes:
        is_list: Whether each entry of a list has become a term of its own.
        flags: Which leaves of the outputs are complex, if any.
        is_resorted: Whether JAX has reordered a dict among them.
    """

    name: str
    is_list: bool = False
    flags: Flags | None = None
    is_resorted: bool = False

    def tree(self, of_terms: Sequence[Any]) -> Any:
        return list(of_terms) if self.is_list else of_terms[0] if of_terms else None

    def names(self, count: int) -> list[str]:
        return [f"{self.name}[{i}]" if self.is_list else self.name for i in range(count)]


class Separate(list[Any]):
    """Functions that each become a term, even if they could be traced as one."""


def has_own_terms(function: Any) -> bool:
    """Whether it is a list of which each entry becomes a term."""
    entries = function if isinstance(function, list | tuple) else []
    return isinstance(function, Separate) or any(isinstance(f, Over | BlackBox) for f in entries)


class _Made(NamedTuple):
    term: Term
    flags: Flags | None
    is_resorted: bool = False
    has_slope: bool = False  # as in `Outline`


@dataclass(frozen=True)
class Reader:
    """Makes the terms of one call. Its functions get `whole(x)`, and `args`."""

    variables: Layout
    dtype: Any
    args: tuple[Any, ...]
    whole: Callable[[Any], Any]
    boxes: BlackBoxes

    def group(self, name: str, function: Any) -> tuple[tuple[Term, ...], Form]:
        if function is None and name != "fun":
            return (), Form(name)
        form = Form(name, has_own_terms(function))
        entries = function if form.is_list else [function]
        each = zip(form.names(len(entries)), entries, strict=True)
        made = [(self._band if isinstance(f, Over) else self._term)(name, at, f) for at, f in each]
        terms = tuple(own.term for own in made)
        if name == "fun" and not sum(term.size for term in terms):
            raise ValueError("fun returned no components. Return at least one number.")
        flags = [own.flags or (False,) * len(own.term.layout.shapes) for own in made]
        is_complex = tuple(flag for own in flags for flag in own)
        is_resorted = any(own.is_resorted for own in made)
        return terms, Form(name, form.is_list, is_complex if any(is_complex) else None, is_resorted)

    def _term(self, name: str, place: str, function: Any, t: Any = None) -> _Made:
        """Within a band, `t` is a point of it."""
        if isinstance(function, BlackBox):
            made = _Made(*self.boxes.term(place, function, t))
        else:
            found, has_slope = self._traced(name, place, function, t)
            kind = Spectrum if has_spectra(found.program) else Traced
            term = kind(found.program, found.constants)
            made = _Made(term, found.flags, found.is_resorted, has_slope)
        # A complex component counts by its modulus, and a complex equation as two real ones.
        if made.flags and name == "fun":
            return made._replace(term=Moduli(made.term, made.flags))
        return made

    def _band(self, name: str, place: str, given: Over) -> _Made:
        if name == "eq":
            raise TypeError(
                "eq cannot take mx.over: finitely many variables cannot meet an equation at every"
                " t. Bound it instead, with ineq=mx.over(lambda x, t: abs(h(x, t)) - limit, ...)."
            )
        limits = given.lower, given.upper
        lower, upper = ((jnp if is_traced(a) else np).asarray(a, self.dtype) for a in limits)
        t = np.zeros(lower.shape, self.dtype)
        chart = Chart(lower.ravel(), upper.ravel(), is_even=not given.has_grid)
        is_charted = is_traced(chart) or bool(np.any(chart.is_bent))
        if is_charted and not is_traced(chart):  # a black box is first called at a finite t
            lower = chart(np.where(chart.is_infinite, 0, chart.limits[0])).reshape(t.shape)
        try:
            made = self._term(name, place, given.fun, lower)
        except Exception as error:
            call = "is called as fun(x, t, *args)"
            error.add_note(f"The function of mx.over {call}, with one t of shape {t.shape}.")
            raise
        if (count := made.term.size) == 0:
            raise ValueError(
                f"The function of mx.over in {name} returned nothing. Return at least one number."
            )
        n, inner = self.variables.size, made.term.at(t)
        columns = columns_of(inner, t, jax.ShapeDtypeStruct((n,), self.dtype))
        used = n if columns is None else columns.size
        sizes = used, count, t.shape, given.points, made.has_slope, not inner.is_on_host
        limits = chart.limits if is_charted else (chart.lower, chart.upper)
        inner = Charted(inner, chart) if is_charted else inner
        if given.has_grid:
            return made._replace(term=Band(inner, Outline(*sizes), *limits, columns))
        cuts = Cuts(self._cut("ineq", given.ineq, t), self._cut("eq", given.eq, t))
        is_modulus = each_output(made.flags, inner.layout) if made.flags else np.False_
        term = Region(
            inner, WideOutline(*sizes), *limits, columns, cuts=cuts, is_modulus=is_modulus
        )
        return made._replace(term=term)

    def _cut(self, name: str, function: Any, t: Any) -> Traced | None:
        if function is None:
            return None
        try:
            found = trace_function(name, function, Layout.of(t), self.dtype, (), None)
        except Exception as error:
            error.add_note(
                f"{name} of mx.over is called as {name}(t), with a t of shape {t.shape}."
            )
            raise
        return Traced(found.program, found.constants)

    def _traced(self, name: str, place: str, function: Any, t: Any) -> tuple[Trace, bool]:
        """The trace, and within a band whether it has the derivatives in t."""
        trace = partial(trace_function, name, dtype=self.dtype, args=self.args)
        if t is None:
            marked = f"mx.black_box({name})"
            cure = f"mx.solve({marked}, x0)" if name == "fun" else f"{name}={marked}"
            if place != name or isinstance(function, list | tuple):
                cure = "mx.black_box(f) in place of each such function f of the list"
            return trace(function, self.variables, as_black_box=cure, whole=self.whole), False
        t = np.zeros(t.shape, self.dtype)
        # t is traced as a variable whose key sorts first, so it comes right after the constants.
        call = lambda z, *args: function(self.whole(z["x"]), z["t"], *args)
        both = Layout.of({"t": t, "x": self.variables.zeros()})
        found = trace(call, both, as_black_box="mx.over(mx.black_box(fun), lower, upper)")
        program, constants = found.program, found.constants
        has_slope = not program.uses("pure_callback", "io_callback")
        has_slope = has_slope and highest_order(program, constants) == 2
        key = "at one t", program.fingerprint
        program = replace(program, variables=self.variables, fingerprint=key)
        return found._replace(program=program, constants=[*constants, t]), has_slope


def cones_for(absolute: Any, groups: Sequence[Sequence[Term]], form: Form, dtype: Any) -> Cones:
    """A mask is shaped like the outputs of the functions as written: for a band, at one t."""
    sizes = tuple(sum(term.size for term in group) for group in groups)
    if absolute is False and form.flags is None:
        return Cones(sizes)
    written = [term.written for term in groups[0]]
    layout = Layout.of(form.tree([term.layout.zeros() for term in written]))
    mask = as_mask(absolute, Target("the output of fun", layout, form.is_resorted), dtype)
    # Under a traced mask, a complex component counts by its modulus anyway.
    if form.flags and not is_traced(mask) and not np.all(mask[each_output(form.flags, layout)]):
        raise TypeError(
            "fun returned complex values, which have no order. Pass absolute=True to minimise their"
            " largest magnitude, or a mask that holds for all of them; or return the real part."
        )
    xp: Any = jnp if is_traced(mask) else np
    if xp is np and not mask.any():
        return Cones(sizes)
    parts = xp.split(mask, np.cumsum([term.size for term in written])[:-1])
    each = zip(parts, groups[0], strict=True)
    mask = xp.concatenate([xp.tile(part, term.size // max(part.size, 1)) for part, term in each])
    return Cones.of(sizes, mask, form.flags is not None, dtype)
