"""How a batch of small solves runs on each kind of device."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.extend.core import jaxpr_as_fun

from . import staging

Tree = TypeVar("Tree")

# From this release on, XLA compiles the whole loop of a tiny solve to one function on a CPU. Before
# it, each kernel is launched by itself, and only a batch in lockstep spreads that cost.
FUSES_LOOPS = jax.__version_info__ >= (0, 12)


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
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    outputs = sequential_vmap(jaxpr_as_fun(closed))(*jax.tree.leaves(arguments))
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
