"""How a batch of small solves runs on each kind of device."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from . import staging

Tree = TypeVar("Tree")

# From this release on, XLA compiles the whole loop of a tiny solve to one function on a CPU. Before
# it, each kernel is launched by itself, and only a batch in lockstep spreads that cost.
FUSES_LOOPS = jax.__version_info__ >= (0, 12)
# Cases enough to spread the launch of a kernel, and few enough to stay in a CPU's nearest caches.
_GROUP = 64


def loops_over_batches() -> bool:
    """Whether `case_by_case` runs the cases of a `vmap` one after another."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def case_by_case(function: Callable[..., Any], *arguments: Any, always: bool = False) -> Any:
    """`function(*arguments)`, which under `vmap` on a CPU becomes a loop over the cases.

    So no case waits for a slower one, and no batched LAPACK calls arise, two of which can
    deadlock. With `always`, it does so on any device. It cannot be differentiated.
    """
    if not (always or loops_over_batches()):
        return function(*arguments)
    return _with_rule(sequential_vmap, function, arguments)


def in_groups(function: Callable[..., Any], is_wanted: Any, *arguments: Any) -> Any:
    """`function(*arguments)`, which under `vmap` is vectorised over a few cases at a time.

    XLA fuses the inner loops of a small solve, but not the code around them, whose hundreds of
    kernels would cost each case as much to launch. So a group shares those, and `function` runs its
    inner loops `case_by_case`. A group in which no case `is_wanted` may give zeros.
    """

    def with_rule(flat: Callable[..., Any]) -> Any:
        def rule(count: int, is_batched: list[bool], *leaves: Any) -> Any:
            together = jax.jit(jax.vmap(flat, [0 if each else None for each in is_batched]))

            def group(first: Array) -> Any:
                cases = jnp.minimum(first + jnp.arange(_GROUP), count - 1)
                own = [a[cases] if each else a for a, each in zip(leaves, is_batched, strict=True)]
                if not is_batched[-1]:
                    return together(*own)
                blank = lambda: jax.tree.map(jnp.zeros_like, together.eval_shape(*own))
                return lax.cond(jnp.any(own[-1]), lambda: together(*own), blank)

            if count <= _GROUP:
                outputs = together(*leaves)
            else:
                groups = lax.map(group, jnp.arange(0, count, _GROUP))
                outputs = [a.reshape(len(a) * _GROUP, *a.shape[2:])[:count] for a in groups]
            return outputs, [True] * len(outputs)

        grouped = custom_vmap(flat)
        grouped.def_vmap(rule)
        return grouped

    return _with_rule(with_rule, lambda given, _: function(*given), (arguments, is_wanted))


def _with_rule(decorator: Callable[..., Any], function: Callable[..., Any], arguments: Any) -> Any:
    """What `function` closes over becomes an argument too, as a rule for `vmap` needs."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, count = closed.jaxpr, len(closed.consts)
    flat = lambda *leaves: jax.core.eval_jaxpr(jaxpr, leaves[:count], *leaves[count:])
    outputs = decorator(flat)(*closed.consts, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def replaced_if(
    condition: Array,
    function: Callable[[Any], Tree],
    given: Any,
    otherwise: Tree | Callable[[], Tree],
) -> Tree:
    """Like `lax.cond`, but a batch in which no case needs `function(given)` skips it.

    A large `otherwise` is better made by a function, which spares a copy.
    """
    usual = otherwise if callable(otherwise) else lambda: otherwise
    if FUSES_LOOPS and loops_over_batches():  # `case_by_case` has removed any batch
        return staging.cond(condition, lambda: function(given), usual)

    def once(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        # Without the barrier, XLA would compute the result ahead of the loop, needed or not.
        is_due, inside = lax.optimization_barrier((state[0], given))
        return ~is_due, function(inside)

    return staging.while_loop(lambda state: state[0], once, (condition, usual()))[1]
