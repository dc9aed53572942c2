"""How a batch of small solves runs on each kind of device."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxpr_as_fun

Flat = Callable[..., list[Array]]

# From this release on, XLA compiles the whole loop of a tiny solve to one function on a CPU. Before
# it, each kernel is launched by itself, and only a batch in lockstep spreads that cost.
FUSES_LOOPS = jax.__version_info__ >= (0, 12)


def loops_over_batches() -> bool:
    """Whether `case_by_case` runs the cases of a `vmap` one after another."""
    return jax.default_backend() == "cpu"


def case_by_case(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which under `vmap` on a CPU becomes a loop over the cases.

    So no case waits for a slower one, and no batched LAPACK calls arise, two of which can
    deadlock. It cannot be differentiated.
    """
    if not loops_over_batches():
        return function(*arguments)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    outputs = _sequential(jaxpr_as_fun(closed))(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _sequential(function: Flat) -> Flat:
    """`function`, with a loop for its batching rule."""
    wrapped = custom_vmap(lambda *leaves: function(*leaves))

    @wrapped.def_vmap
    def loop(size: int, batched: list[bool], *leaves: Array) -> tuple[list[Array], list[bool]]:
        def each(*leaves: Array) -> list[Array]:
            def one(items: list[Array]) -> list[Array]:
                pairs = zip(batched, items, leaves, strict=True)
                return function(*(item if varies else leaf for varies, item, leaf in pairs))

            return lax.map(one, [a if b else None for a, b in zip(leaves, batched, strict=True)])

        outputs = _sequential(each)(*leaves)
        return outputs, [True] * len(outputs)

    return wrapped
