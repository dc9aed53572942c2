"""Rules for calls back to Python, which the interpreter makes directly."""

from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from ..._host.callbacks import InPlace
from ..walker import dtype_of, shape_of
from .elementwise import Operation, Rule
from .runtime import callers_settings


def _call(eqn: JaxprEqn, callback: Any) -> Operation:
    wanted = [(shape_of(var), dtype_of(var)) for var in eqn.outvars]

    def call(*arrays: Any) -> list[Any]:
        try:
            with callers_settings():
                results = callback(*jax.device_put(arrays)) or ()
        except Exception as error:  # the same kind of error as once it is compiled
            raise jax.errors.JaxRuntimeError(f"A callback raised {error!r}") from error
        # Copies, as the callback may fill the same array again.
        results = [
            r.astype(jax.dtypes.canonicalize_dtype(r.dtype)) for r in map(np.asarray, results)
        ]
        if (found := [(r.shape, r.dtype) for r in results]) != wanted:
            raise jax.errors.JaxRuntimeError(
                f"A callback returned the shapes and types {found}, but declares {wanted}."
            )
        return results

    return call


def _in_place(eqn: JaxprEqn, *, callback: Any, **_: Any) -> Operation:
    if not isinstance(callback, InPlace):  # any other may want XLA's context
        raise NotImplementedError
    dtype = dtype_of(eqn.outvars[0])
    return lambda *arrays: [np.asarray(callback.function(*arrays), dtype)]


RULES: dict[str, Rule] = {
    "buffer_callback": _in_place,
    "pure_callback": lambda eqn, *, callback, result_avals, vmap_method: _call(eqn, callback),
    "io_callback": lambda eqn, *, callback, result_avals, ordered: _call(eqn, callback),
    "debug_callback": lambda eqn, *, callback, effect, partitioned: _call(eqn, callback),
}
