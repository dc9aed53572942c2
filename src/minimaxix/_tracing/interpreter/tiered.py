"""A function that starts in the interpreter, and is compiled once its work pays for that."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from ..walker import Closed, as_closed
from . import costs
from .machine import Machine

# A solve that goes well takes about this many steps.
_USUAL_STEPS = 15


class Tiered:
    """`function`, to be run either way. Both ways run one and the same trace.

    Attributes:
        compiled: The function under `jit`.
    """

    def __init__(self, function: Callable[..., Any]):
        self.compiled = jax.jit(function)
        self._hot: set[Any] = set()
        self._programs: dict[Any, _Program] = {}

    def __call__(self, *arguments: Any, compile: bool | None = None) -> Any:
        """The result for concrete arguments, as JAX arrays either way."""
        return (self.interpreted(arguments, compile) or self.compiled)(*arguments)

    def interpreted(
        self, arguments: tuple[Any, ...], compile: bool | None, calls: int = 1
    ) -> Callable[..., Any] | None:
        """The function in the interpreter, unless so many `calls` are better compiled."""
        leaves, structure = jax.tree.flatten(arguments)
        if compile is not False and structure in self._hot:
            return None
        if not _is_on_one_cpu(leaves):
            return None
        if not compile:
            with _without_collection():
                traced = self.compiled.trace(*arguments)
                key = traced.jaxpr, compile
                if (program := self._programs.get(key)) is None:
                    program = self._programs[key] = _Program(traced, compile is None)
            if not program.is_hot(calls):
                return program
            self._programs.pop(key, None)
        self._hot.add(structure)
        return None


class _Program:
    def __init__(self, traced: Any, may_compile: bool):
        closed = as_closed(traced.jaxpr)
        assert closed is not None
        self._closed: Closed = closed
        self._results: Any = jax.tree.structure(traced.out_info)
        self._machine = Machine(may_compile)
        self._foreseen: float | None = None

    def is_hot(self, calls: int) -> bool:
        jaxpr = self._closed.jaxpr
        if not self._machine.may_compile:
            return False
        if self._foreseen is None:
            self._foreseen = costs.foreseen_work(jaxpr, _USUAL_STEPS)
        return self._machine.work + calls * self._foreseen > costs.allowance(jaxpr)

    def __call__(self, *arguments: Any) -> Any:
        inputs = jax.tree.leaves(arguments)
        outputs = self._machine.run(self._closed, inputs)
        outputs = list(map(np.array, outputs))  # a view might be one of the caller's arrays
        committed = (a.sharding for a in inputs if isinstance(a, jax.Array) and a.committed)
        return self._results.unflatten(jax.device_put(outputs, next(committed, None)))


def _is_on_one_cpu(leaves: list[Any]) -> bool:
    """Whether JAX would run a function of these arrays on a single CPU device."""
    if jax.config.jax_disable_jit or not jax.sharding.get_abstract_mesh().empty:
        return False
    arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed]
    if not all(isinstance(a.sharding, jax.sharding.SingleDeviceSharding) for a in arrays):
        return False
    devices = {device for array in arrays for device in array.devices()}
    chosen = devices or [jax.default_device.value or jax.default_backend()]
    return [getattr(device, "platform", device) for device in chosen] == ["cpu"]


@contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects and little garbage, and searching for it takes a third longer."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
