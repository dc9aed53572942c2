"""One round: an optax optimizer lowers a smooth function until its gradient has shrunk."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from ..._linalg.trees import select
from ..._tracing.program import Layout, flatten

# A round ends once the gradient is this fraction of its first, since the multipliers that it
# works with are themselves only that much better than the last ones,
_REDUCTION = 0.03
# or after this many updates. L-BFGS forgets its curvature between rounds, so it gets longer ones.
_UPDATES, _SEARCHES = 100, 400
# optax's line search trusts slopes once values agree to this fraction of their size.
_SEARCH_RESOLUTION = 1e-6
_FURTHEST = 1000  # sizes of x from its start, beyond which a round's scales no longer fit
# If a round's first search fails, its first trial was far too long, and the gain is divided by the
# first factor. After any other round it is multiplied by the second, up to 1.
_SEARCH_CUT, _SEARCH_RECOVERY = 1000, 10
# A fixed learning rate is cut by these factors after a round that ends higher, or oscillates.
_AFTER_WORSE, _AFTER_OSCILLATION = 0.25, 0.5
_RECOVERY = 1.25  # of that rate after any other round: slower than the cuts, so that it settles
_UPDATES_PER_RISE = 4  # fewer mean oscillation; momentum alone causes an occasional rise

Objective = Callable[[Array], tuple[Array, Array]]


class Iterate(NamedTuple):
    z: Array
    value: Array
    gradient: Array
    memory: Any


class Round(NamedTuple):
    """What one round passes to the next."""

    memory: Any  # the optimizer's state, or None if it starts afresh in each round
    gain: Array  # the factor on the optimizer's steps
    solved: Array  # whether the gradient fell to its target


class _Carry(NamedTuple):
    iterate: Iterate
    gain: Array
    taken: Array
    rises: Array
    running: Array


@dataclass(frozen=True)
class Driver:
    """An optimizer, and the structure in which it sees the flat variables."""

    optimizer: Any
    layout: Layout

    def init(self, z: Array) -> Round:
        memory = self._fresh(z)
        # Stored gradients belong to the last round's function; moments and step counts carry over.
        stale = (
            optax.ScaleByLBFGSState,
            optax.ScaleByZoomLinesearchState,
            optax.ScaleByBacktrackingLinesearchState,
        )
        is_stale = lambda node: isinstance(node, stale)
        kept = None if any(map(is_stale, jax.tree.leaves(memory, is_stale))) else memory
        return Round(kept, jnp.ones((), z.dtype), jnp.array(True))

    def descend(
        self,
        objective: Objective,
        z: Array,
        last: Round,
        *,
        length: Array,
        noise: Array,
        goal: Array,
        live: Array,
    ) -> tuple[Array, Round]:
        """Lower `objective`, rounded to about `noise`, until its gradient is within `goal`."""
        memory, gain = self._fresh(z) if last.memory is None else last.memory, last.gain
        searches = _final_search(memory) is not None
        # A line search has no learning rate in the user's units, and its first trial is at most 1.
        unit = length if searches else jnp.ones_like(length)
        factor = gain if searches else (length * length)
        value, gradient = objective(z)
        noise = noise * factor
        # The offset makes the line search turn to slopes just where the values are noise.
        offset = value * factor + noise / _SEARCH_RESOLUTION
        if last.memory is not None:
            # Polyak's rule takes zero for the least value. If the function is convex, it is no
            # lower than zero within `length` of here.
            offset = (value - jnp.linalg.norm(gradient, 1) * length) * factor

        def scaled(u: Array) -> tuple[Array, Array]:
            value, gradient = objective(u * unit)
            return value * factor - offset, gradient * (factor * unit)

        first = Iterate(z / unit, value * factor - offset, gradient * (factor * unit), memory)
        target = jnp.minimum(_REDUCTION * jnp.linalg.norm(first.gradient), goal * factor * unit)

        def update(carry: _Carry) -> _Carry:
            old = carry.iterate
            new = self._update(scaled, old, carry.gain, carry.running)
            rose = ~(new.value <= old.value + noise)
            accept = jnp.isfinite(new.value) & ~(rose & searches)
            if searches:
                # A rejection ends the round, so the large memory need not be put back.
                iterate = select(accept, new, old._replace(memory=new.memory))
                running, gain = jnp.any(iterate.z != old.z), carry.gain
            else:
                iterate, running = select(accept, new, old), jnp.array(True)
                gain = jnp.where(accept, carry.gain, carry.gain / 2)
            taken = carry.taken + running
            running &= taken < (_SEARCHES if searches else _UPDATES)
            running &= jnp.linalg.norm(iterate.gradient) > target
            running &= jnp.max(jnp.abs(iterate.z - first.z)) * unit < _FURTHEST * length
            return _Carry(iterate, gain, taken, carry.rises + rose, running)

        running = live & jnp.isfinite(value) & jnp.any(first.gradient != 0)
        start = _Carry(first, gain, jnp.int32(0), jnp.int32(0), running)
        iterate, gain, taken, rises, _ = lax.while_loop(lambda carry: carry.running, update, start)

        if searches:
            recovered = jnp.minimum(_SEARCH_RECOVERY * gain, 1)
            gain = jnp.where((taken == 0) & (rises > 0), gain / _SEARCH_CUT, recovered)
        else:
            worse = iterate.value > first.value + noise
            iterate = select(worse, first, iterate)
            change = jnp.where(_UPDATES_PER_RISE * rises > taken, _AFTER_OSCILLATION, _RECOVERY)
            change = jnp.where(worse, _AFTER_WORSE, change)
            gain = jnp.minimum(gain * change.astype(gain.dtype), 1)
        solved = jnp.linalg.norm(iterate.gradient) <= target
        kept = None if last.memory is None else iterate.memory
        return iterate.z * unit, Round(kept, gain, solved)

    def _fresh(self, z: Array) -> Any:
        # In 64-bit mode optax makes parts of its state float64 whatever the parameters are.
        narrow = lambda a: a.astype(z.dtype) if jnp.result_type(a) == jnp.float64 else a
        memory = self.optimizer.init(self.layout.unflatten(z))
        return jax.tree.map(lambda leaf: narrow(jnp.asarray(leaf)), memory)

    def _update(self, objective: Objective, old: Iterate, gain: Array, running: Array) -> Iterate:
        dtype = old.z.dtype

        # Under vmap an ended round still runs. On a constant function its search ends at once.
        def masked(value: Array, gradient: Array) -> tuple[Array, Array]:
            return jnp.where(running, value, 0), jnp.where(running, gradient, 0)

        def value_fn(params: Any) -> Array:
            z = flatten(params, dtype)
            fixed = lax.stop_gradient(z)
            value, gradient = masked(*objective(fixed))
            return value + jnp.sum(gradient * (z - fixed))  # differentiates to `gradient`

        value, gradient = masked(old.value, old.gradient)
        params, grad = self.layout.unflatten(old.z), self.layout.unflatten(gradient)
        update = optax.with_extra_args_support(self.optimizer).update
        try:
            updates, memory = update(
                grad, old.memory, params, value=value, grad=grad, value_fn=value_fn
            )
        except (AttributeError, TypeError, ValueError) as error:
            raise TypeError(
                f"The update of optimizer failed: {error}. It gets parameters structured like x0,"
                " and value, grad and value_fn. One that needs more, as optax.lookahead does,"
                " cannot be used: pass the optimizer that it wraps, or None."
            ) from error
        memory = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), memory, old.memory)
        if (search := _final_search(memory)) is not None:
            z = old.z + flatten(updates, dtype)
            return Iterate(z, search.value, flatten(search.grad, dtype), memory)
        z = old.z + gain * flatten(updates, dtype)
        return Iterate(z, *objective(z), memory)


def _final_search(memory: Any) -> Any:
    """The state of the zoom line search that ends a chain: it has evaluated the new point."""
    while type(memory) is tuple and memory:
        memory = memory[-1]
    return memory if isinstance(memory, optax.ScaleByZoomLinesearchState) else None
