"""A function that starts in the interpreter, and is compiled once its work pays for that."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..walker import Closed
from . import costs
from .machine import Machine
from .runtime import with_less_overhead


class Tiered:
    """`function`, interpreted or compiled. Both run the same trace.

    Attributes:
        compiled: The function under `jit`.
    """

    def __init__(self, function: Callable[..., Any]):
        self.compiled = jax.jit(function)
        self._hot: set[Any] = set()
        self._programs: dict[Any, _Program] = {}

    def __call__(self, *arguments: Any, compile: bool | None = None) -> Any:
        """The result for concrete arguments, as JAX arrays either way."""
        return self.ready(arguments, compile)(*arguments)

    def ready(self, arguments: tuple[Any, ...], compile: bool | None) -> Callable[..., Any]:
        """The function that `__call__` runs. On a CPU it has been traced, but not yet compiled."""
        known = len(self._hot)
        program = self.interpreted(arguments, compile)
        if len(self._hot) > known:
            with_less_overhead(self.compiled.trace, *arguments)
        return program or self.compiled

    def interpreted(
        self, arguments: tuple[Any, ...], compile: bool | None, calls: int = 1
    ) -> Callable[..., Any] | None:
        """The function in the interpreter, unless so many `calls` are better compiled."""
        leaves, structure = jax.tree.flatten(arguments)
        if compile is not False and structure in self._hot:
            return None
        if is_debugging() or not is_on_one_cpu(leaves):
            return None
        if not compile:
            program = with_less_overhead(self._program, arguments, (structure, compile))
            if not program.is_hot(calls):
                return program
        self._programs.pop((structure, None), None)
        self._hot.add(structure)
        return None

    def _program(self, arguments: tuple[Any, ...], key: tuple[Any, bool | None]) -> "_Program":
        traced, old = self.compiled.trace(*arguments), self._programs.get(key)
        if old is not None and old.jaxpr is traced.jaxpr:
            return old
        new = self._programs[key] = _Program(traced, may_compile=key[1] is None)
        # JAX traces again when one of its settings changes, or its caches have been cleared.
        new.machine.work = 0 if old is None else old.machine.work
        return new


class _Program:
    """One trace, and the machine that runs it."""

    def __init__(self, traced: Any, may_compile: bool):
        self.jaxpr, self.machine = traced.jaxpr, Machine(may_compile)
        self._closed = closed = Closed(self.jaxpr.jaxpr, self.jaxpr.consts)
        self._results: Any = jax.tree.structure(traced.out_info)
        self._estimate = costs.estimated_work(closed.jaxpr)
        self._allowance = costs.allowance(closed.jaxpr) if may_compile else math.inf

    def is_hot(self, calls: int) -> bool:
        return self.machine.work + calls * self._estimate >= self._allowance

    def __call__(self, *arguments: Any) -> Any:
        inputs = jax.tree.leaves(arguments)
        # Copies, as a view might be one of the caller's arrays.
        outputs = list(map(np.array, with_less_overhead(self.machine.run, self._closed, inputs)))
        committed = (a.sharding for a in inputs if isinstance(a, jax.Array) and a.committed)
        return self._results.unflatten(jax.device_put(outputs, next(committed, None)))


def is_debugging() -> bool:
    """Whether one of the switches is on that act through `jit`, which must then be used."""
    return any(getattr(jax.config, f"jax_{n}") for n in ("debug_nans", "debug_infs", "disable_jit"))


def is_on_one_cpu(leaves: list[Any]) -> bool:
    """Whether JAX would run a function of these arrays on a single CPU device."""
    if not jax.sharding.get_abstract_mesh().empty:
        return False
    arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed]
    if not all(isinstance(a.sharding, jax.sharding.SingleDeviceSharding) for a in arrays):
        return False
    devices = {device for array in arrays for device in array.devices()}
    chosen = devices or [jax.default_device.value or jax.default_backend()]
    return [getattr(device, "platform", device) for device in chosen] == ["cpu"]
