"""A black box as a term."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from ..._host import Floats, call_host
from ..._host.call import Handle, Stop, Tally
from ..._tracing.program import Layout
from ..term import Term
from .memo import Query

# One callback serves a whole batch, such as the grid of a band.
_IN_BATCHES = partial(jax.pure_callback, vmap_method="expand_dims")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Simulated(Term):
    """A method evaluates it on the host. The search of a band does so through a callback.

    Attributes:
        traced: The leaves of `args` that JAX is tracing.
        t: Within a band, its second argument.
        number: The place of its memo in the `Call`.
    """

    handle: Handle
    traced: list[Any]
    t: Any
    number: int = field(metadata={"static": True})
    output: Layout = field(metadata={"static": True})
    has_jacobian: bool = field(metadata={"static": True})

    @property
    def layout(self) -> Layout:
        return self.output

    @property
    def order(self) -> int:
        return int(self.has_jacobian)

    @property
    def is_on_host(self) -> bool:
        return True

    def at(self, t: Array) -> Self:
        return replace(self, t=t)

    def host_values(self, x: Floats, tally: Tally) -> Floats:
        return tally.answer(self.number, Query.at(x, self.t, self.traced))

    def host_jacobian(self, x: Floats, tally: Tally) -> Floats:
        return tally.answer(self.number, Query.at(x, self.t, self.traced, for_jacobian=True))

    def host_queries(self, x: Floats, for_jacobian: bool) -> list[tuple[int, Any]]:
        return [(self.number, Query.at(x, self.t, self.traced, for_jacobian))]

    def leaves(self, x: Array) -> list[Array]:
        ranks = [np.ndim(leaf) for leaf in jax.tree.leaves((self, x))]
        work, like = partial(_simulate_batch, ranks), jax.ShapeDtypeStruct((self.size,), x.dtype)
        given = jax.lax.stop_gradient((self, x))
        return self.layout.split(call_host(work, like, given, callback=_IN_BATCHES))


def _simulate_batch(ranks: list[int], given: tuple[Simulated, Floats]) -> Floats:
    """The values for each case along the leading axes; NaN once the call has been stopped."""
    arrays, structure = jax.tree.flatten(given)
    batch = np.broadcast_shapes(
        *(a.shape[: a.ndim - r] for a, r in zip(arrays, ranks, strict=True))
    )
    each = zip(arrays, ranks, strict=True)
    arrays = [np.broadcast_to(a, batch + a.shape[a.ndim - rank :]) for a, rank in each]
    values = np.full((*batch, given[0].size), np.nan)
    call = jax.tree.map(np.max, given[0].handle).call
    tally = call.tally(call.unclaimed)

    def cases() -> Iterator[tuple[Any, Simulated, Floats]]:
        for case in np.ndindex(batch):
            term, x = jax.tree.unflatten(structure, [array[case] for array in arrays])
            yield case, term, x.astype(float)

    if tally.fetches:
        tally.fetch([query for _, term, x in cases() for query in term.host_queries(x, False)])

    def job() -> Floats:
        for case, term, x in cases():
            try:
                values[case] = term.host_values(x, tally)
            except Stop:
                continue
            except BaseException as error:  # XLA would turn it into text
                if call.is_staged:
                    raise
                call.halt.fail(error)
        return values

    return call.dispatcher.do(job)
