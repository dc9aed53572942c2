"""A traced function with kinks, as a term that can be softened."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import staging
from ..._linalg.products import finite
from ..._tracing.kinks import Kind, Kinks, Site, findings_of, kinks_of
from ..._tracing.program import Layout, Program
from ..._tracing.rewriting import variant
from ..softening import REACH, Blur, Softness
from ..term import Rewrite, Searched, Term, Wrapper
from ..traced import Traced
from . import forms

# A maximum over no more entries than this may couple them all in a sparse Hessian.
_SHORT = 8
# A limit is relaxed by this many times what softening may add to it, which leaves it an inside.
_MARGIN = 2
# Below this power of the smallest number, a limit is made of nothing but the least widths.
_NOTHING_EXPONENT = 0.4


def lifted(term: Term, is_absolute: bool, is_limit: bool) -> Term:
    """`term` itself, unless its outputs can only rise with some kink."""

    def lift(traced: Any) -> Term:
        found = findings_of(traced.program, is_absolute)
        # A lone size at zero holds a minimum only as a component, and only at a single t.
        is_needed = found.has_rising or (found.has_lone and not is_limit and not is_band)
        return Kinked(traced, is_absolute, is_limit) if is_needed else traced

    is_band = isinstance(term, Searched)
    return term.with_traced(lift)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Kinked(Wrapper):
    """Exact, unless it has a `blur`, or a `softness` that sets one.

    Its sizes and widths have three parts: an array for each site, the margins of a limit's
    outputs, and those of the spectra in `inner`.

    Attributes:
        is_absolute: Whether it is the sizes of its outputs that count.
        is_limit: Whether they are to stay below zero.
        is_whole: Whether `inner` is the user's function, and not its values at a band's samples.
        first_shift: Where its shifts lie in x, if x has them.
    """

    inner: Traced
    is_absolute: bool = field(metadata={"static": True})
    is_limit: bool = field(metadata={"static": True})
    is_whole: bool = field(default=True, metadata={"static": True})
    first_shift: int | None = field(default=None, metadata={"static": True})
    blur: Blur | None = None
    softness: Softness | None = None

    @property
    def layout(self) -> Layout:
        return self.inner.layout

    @property
    def is_nonnegative(self) -> bool:
        return self.inner.is_nonnegative

    def leaves(self, x: Array) -> list[Array]:
        return self._to_run().leaves(x)

    def selected(self, x: Array, indices: Array) -> Array:
        return self._to_run().selected(x, indices)

    def rewritten(self, rewrite: Rewrite) -> Any:
        return self._to_run().rewritten(rewrite)

    def hoisted(self) -> Term:
        return replace(self, inner=self.inner.rewritten(Program.hoisted))

    def fused(self, outer: Term) -> Term:
        inner: Any = self.inner.fused(outer)
        return replace(self, inner=inner, is_whole=False)

    # Softening.

    @property
    def is_softenable(self) -> bool:
        return True

    @property
    def is_lifted(self) -> bool:
        return True

    @property
    def may_fall(self) -> bool:
        return not self._kinks.all_rise

    def softened(self, blur: Blur | None) -> Self:
        return replace(self, blur=blur, softness=None)

    def at_softness(self, softness: Softness | None) -> Self:
        return replace(self, softness=softness)

    @staging.traced_once
    def kink_sizes(self, softness: Softness) -> Any:
        def arguments(x: Array) -> list[Any]:
            found = []

            def note(_: int, site: Site, argument: Any) -> Array:
                found.append(argument)
                return forms.exact(site, argument)

            self._kinks.run(self._inputs(x), note)
            return found

        own = list(
            map(forms.size, self._kinks.sites.values(), jax.vmap(arguments)(softness.points))
        )
        return own, self._margins(softness, own), self.inner.kink_sizes(softness)

    def _margins(self, softness: Softness, sizes: list[Array]) -> list[Array]:
        """Softened from above, `relu(g) <= 0` could never hold. So a limit is relaxed."""
        if not self.is_limit:
            return []
        kinks, inputs = self._kinks, self._inputs(softness.points[0])

        def outputs(reach: Array) -> list[Array]:
            def raised(at: int, site: Site, argument: Any) -> Array:
                value = forms.exact(site, argument)
                if not kinks.is_lifted(at):
                    return value
                excess = forms.most_excess(site, argument, sizes[at], softness.share)
                return value + reach.astype(value.dtype) * excess

            return [jnp.asarray(leaf, reach.dtype) for leaf in kinks.run(inputs, raised)]

        both = jax.vmap(outputs)(jnp.array([0, REACH], softness.points.dtype))
        least = jnp.finfo(softness.points.dtype).tiny
        return [_MARGIN / REACH * finite(jnp.abs(leaf[1] - leaf[0])) + least for leaf in both]

    def first_duals(self, x: Array, blur: Blur) -> list[Array]:
        sites = zip(self._kinks.sites.values(), blur.widths[0], strict=True)
        zeros = [jnp.zeros(site.shape, width.dtype) for site, width in sites]
        return self.softened(blur._replace(duals=zeros)).duals_after(x, jnp.zeros_like(x))

    @staging.traced_once
    def duals_after(self, x: Array, move: Array) -> list[Array]:
        assert self.blur is not None
        widths, duals = self.blur.widths[0], self.blur.duals
        offsets = lambda x: self._softly(self._inputs(x), Blur(widths, duals), {})[1]
        if self.inner.program.uses("custom_vjp_call"):  # which has no forward mode
            here, pull = jax.vjp(offsets, x)
            (changes,) = jax.linear_transpose(pull, here)((move,))
        else:
            here, changes = jax.jvp(offsets, (x,), (move,))
        return list(map(forms.next_dual, self._kinks.sites.values(), here, changes, widths, duals))

    @property
    def n_shifts(self) -> int:
        return sum(math.prod(site.batch) for site in self._long_sites.values())

    def shifted(self, first: int) -> Self:
        return replace(self, first_shift=first)

    @property
    def _kinks(self) -> Kinks:
        return kinks_of(self.inner.program, self.is_absolute)

    @property
    def _long_sites(self) -> dict[int, Site]:
        is_long = lambda site: self.is_whole and site.kind == Kind.TOP and site.shape[0] > _SHORT
        return {at: site for at, site in enumerate(self._kinks.sites.values()) if is_long(site)}

    def _inputs(self, x: Array) -> list[Any]:
        return [*self.inner.constants, *self.inner.program.variables.split(x)]

    def _softly(self, inputs: list[Any], blur: Blur, shifts: dict[int, Array]) -> tuple[Any, Any]:
        """The outputs and each site's offset, for a `blur` of the sites alone."""
        kinks, offsets = self._kinks, []

        def form(at: int, site: Site, argument: Any) -> Array:
            width, dual = blur.widths[at], blur.duals and blur.duals[at]
            value, offset, nearness = forms.soft(site, argument, width, dual, shifts.get(at))
            offsets.append(offset)
            value = value if kinks.is_lifted(at) else forms.exact(site, argument)
            return value + blur.marks[at] * nearness if blur.marks else value

        return kinks.run(inputs, form), offsets

    def _to_run(self) -> Traced:
        blur, program = self.blur, self.inner.program
        if self.softness is not None:
            fixed, softness = lax.stop_gradient((self, self.softness))
            blur = Blur(softness.widths(fixed.kink_sizes(softness)))
        if blur is None:
            return self.inner
        (widths, margins, of_spectra), long_sites = blur.widths, self._long_sites
        own = Blur(widths, blur.duals, blur.marks and blur.marks[0])
        extra, structure = jax.tree.flatten((own, margins))
        more: list[tuple[int, ...]] = []  # the part of x that lies before the shifts, and those
        if self.first_shift is not None and long_sites:
            more = [(self.first_shift - program.variables.size,)]
            more += [site.batch for site in long_sites.values()]

        def run(extra: list[Any], inputs: list[Any]) -> list[Any]:
            count = len(inputs) - len(more)
            shifts = dict(zip(long_sites, inputs[count + 1 :], strict=False))
            own, margins = jax.tree.unflatten(structure, extra)
            leaves = self._softly(inputs[:count], own, shifts)[0]
            return list(map(_relaxed, leaves, margins)) if margins else leaves

        key = "lifted", self.is_absolute, structure, *more
        soft = variant(program, key, run, list(map(jax.typeof, extra)), more)
        assert soft is not None
        term = replace(self.inner, program=soft, constants=[*extra, *self.inner.constants])
        return term.softened(Blur(of_spectra))


def _relaxed(limit: Array, margin: Array) -> Array:
    """A limit that x does not move stays exactly zero, which is no size to scale it by."""
    nothing = float(jnp.finfo(margin.dtype).tiny) ** _NOTHING_EXPONENT
    return jnp.where(jnp.abs(limit) + margin < nothing, 0, limit - margin)
