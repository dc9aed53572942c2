"""The variables that a band depends on. Beside a large model, its samples are sized for these."""

from typing import Any

import jax
import numpy as np

from ..._tracing.sparsity import Readings, TooDenseError, pattern_of, remembered
from ..derivatives import Modes
from ..term import Term

# Among fewer variables than this, or for more than this share of them, it would save little.
_FEW_VARIABLES, _WORTHWHILE = 100, 0.25


def columns_of(function: Term, t: Any, x: jax.ShapeDtypeStruct) -> np.ndarray | None:
    """Their indices, for any t of this shape; `None` stands for all."""
    if x.size <= _FEW_VARIABLES or function.is_on_host or not function.order:
        return None
    constants, structure = jax.tree.flatten(function)

    def slopes(constants: list[Any], t: Any, x: Any, direction: Any) -> Any:
        at_t = jax.tree.unflatten(structure, constants).at(t)
        return Modes.of(function.programs).jacobian_product(at_t, x, direction)

    def find(readings: Readings) -> np.ndarray | None:
        with jax.numpy_dtype_promotion("standard"):
            traced = jax.make_jaxpr(slopes)(list(map(jax.typeof, constants)), t, x, x)
        try:
            (pattern,) = pattern_of(traced, constants, readings, int(_WORTHWHILE * x.size))
        except TooDenseError:
            return None
        columns = np.unique(pattern.nonzero()[1]).astype(np.int32)
        return columns if 0 < columns.size <= _WORTHWHILE * x.size else None

    return remembered(find, function.programs, constants, "columns")
