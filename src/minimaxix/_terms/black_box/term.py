"""A black box as a term."""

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
from .memo import digest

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
        return tally.memos[self.number].values(*self._request(x, tally))

    def host_jacobian(self, x: Floats, tally: Tally) -> Floats:
        return tally.memos[self.number].jacobian(*self._request(x, tally))

    def leaves(self, x: Array) -> list[Array]:
        ranks = [np.ndim(leaf) for leaf in jax.tree.leaves((self, x))]
        work, like = partial(_simulate_batch, ranks), jax.ShapeDtypeStruct((self.size,), x.dtype)
        given = jax.lax.stop_gradient((self, x))
        return self.layout.split(call_host(work, like, given, callback=_IN_BATCHES))

    def _request(self, x: Floats, tally: Tally) -> tuple[Any, ...]:
        call, t = self.handle.call, [] if self.t is None else [np.array(self.t, float)]
        key = digest([x, *t, *self.traced])
        if call.error is not None and not tally.memos[self.number].knows(key):
            raise Stop
        return key, x, (*(part[()] for part in t), *call.arguments(self.traced)), tally.calls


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

    def job() -> Floats:
        tally = call.tally(call.unclaimed)
        for case in np.ndindex(batch):
            term, x = jax.tree.unflatten(structure, [array[case] for array in arrays])
            try:
                values[case] = term.host_values(x.astype(float), tally)
            except Stop:
                continue
            except BaseException as error:  # XLA would turn it into text
                if call.is_staged:
                    raise
                call.fail(error)
        return values

    return call.dispatcher.do(job)
