"""What a black box returns, checked and made flat."""

import numbers
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._host import Floats
from ..._tracing.program import Layout
from ..complex import Flags, each_output, flags_of, flat_pairs


class Result(NamedTuple):
    """What is known at a point, with complex numbers as pairs."""

    values: Floats | None = None
    jacobian: Floats | None = None


class Checker:
    """Reads the results of one black box, which must all be like the first.

    Attributes:
        output: The layout of the values, once it is known.
        flags: Which of its leaves are complex, if any.
        advice: What to add to the error for a change of shape, if `output` came from a log.
    """

    def __init__(self, name: str, jac: Any, variables: Layout, takes_complex: bool):
        self.name, self._jac, self._variables = name, jac, variables
        self.output: Layout | None = None
        self.flags: Flags | None = None
        self._takes_complex, self.advice = takes_complex, ""

    def of_jac(self, result: Any) -> Result:
        return Result(None, self._real(self._as_jacobian(result)))

    def of_fun(self, result: Any) -> Result:
        if self._jac is not True:
            return Result(self._real(self._as_values(result)))
        if self.output is not None and _is_failure(result):
            result = result, result
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError(
                f"{self.name} has jac=True, so it must return the pair (values, jacobian), not"
                f" {type(result).__name__}. For differences, leave jac out."
            )
        values = self._as_values(result[0])
        is_failure = np.isnan(values).any()  # whose Jacobian may be anything
        return Result(self._real(values), self.of_jac(np.nan if is_failure else result[1]).jacobian)

    def _real(self, array: np.ndarray) -> Floats:
        if self.flags is None and array.dtype.kind != "c":
            return array
        assert self.output is not None
        is_pair = each_output(self.flags or (False,) * len(self.output.shapes), self.output)
        if np.any(np.nan_to_num(array[~is_pair].imag)):
            raise TypeError(
                f"{self.name} returned complex numbers where its first values were real. Make them"
                " complex at every point, with np.asarray(values, complex)."
            )
        return flat_pairs(array, is_pair)

    def _as_values(self, result: Any) -> Floats:
        if result is None:
            raise TypeError(f"{self.name} returned None. Is its return statement missing?")
        if self.output is not None and _is_failure(result):
            return np.full(self.output.size, np.nan)
        if isinstance(result, list | tuple) and any(part is None for part in result):
            raise TypeError(
                f"{self.name} returned None among its values. For a failure, return NaN."
            )
        is_vector = lambda part: type(part) is list and all(map(_is_number, part))
        arrays = jax.tree.map(self._as_array, result, is_leaf=is_vector)
        if self.output is None:
            self._check_no_jacobian(arrays)
            self.output, self.flags = Layout.of(arrays), flags_of(arrays)
        elif (found := Layout.of(arrays)) != self.output:
            raise ValueError(
                f"{self.name} returned values of shape {_described(found)}, and before of shape"
                f" {_described(self.output)}. The shape must not change; for a failure, return NaN."
                + self.advice
            )
        return np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(arrays))])

    def _check_no_jacobian(self, arrays: Any) -> None:
        if self._jac is None and type(arrays) is tuple and len(arrays) == 2:
            shapes = [getattr(part, "shape", None) for part in arrays]
            if shapes[0] and shapes[1] == (*shapes[0], self._variables.size):
                raise TypeError(
                    f"{self.name} seems to return (values, jacobian): write mx.black_box(fun,"
                    " jac=True). If both are values, return them in a list."
                )

    def _as_array(self, leaf: Any) -> Floats:
        try:
            array = np.asarray(leaf.toarray() if hasattr(leaf, "toarray") else leaf)
        except jax.errors.TracerArrayConversionError:
            raise TypeError(
                f"{self.name} is a black box, but closes over a traced value. Pass that in args."
            ) from None
        if array.dtype.kind == "c" and not self._takes_complex:
            raise TypeError(
                f"{self.name} returned complex numbers, which have no order. Return np.abs(z), or"
                " the real and imaginary parts."
            )
        if array.dtype.kind == "b" and not self.name.startswith("fun"):
            raise TypeError(f"{self.name} returned truth values. For a <= b, return a - b.")
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{self.name} must return real numbers, not {array.dtype}.")
        return array.astype(complex if array.dtype.kind == "c" else float)

    def _as_jacobian(self, result: Any) -> Floats:
        assert self.output is not None
        m, n, variables = self.output.size, self._variables.size, self._variables
        if result is None:
            raise TypeError(f"The Jacobian of {self.name} is None. Is a return statement missing?")
        if _is_failure(result):
            return np.full((m, n), np.nan)
        if variables.structure.num_nodes > 1 and jax.tree.structure(result) == variables.structure:
            blocks = zip(jax.tree.leaves(result), variables.shapes, strict=True)
            return np.hstack([self._as_block(block, shape) for block, shape in blocks])
        if isinstance(result, list | tuple) and len(set(map(np.shape, result))) > 1:
            raise ValueError(
                f"The Jacobian of {self.name} has parts of the shapes {list(map(np.shape, result))}"
                f", but must be one matrix of shape {(m, n)}. Join them with np.vstack."
            )
        return self._as_block(result, variables.shapes[0] if len(variables.shapes) == 1 else (n,))

    def _as_block(self, block: Any, shape: tuple[int, ...]) -> Floats:
        assert self.output is not None
        array, m, n = self._as_array(block), self.output.size, int(np.prod(shape))
        squeezed = lambda sizes: tuple(size for size in sizes if size != 1)
        rows = (m,), *self.output.shapes[: len(self.output.shapes) == 1]
        if squeezed(array.shape) not in {squeezed(a + b) for a in rows for b in (shape, (n,))}:
            cure = " Transpose it." * (array.shape == (n, m))
            raise ValueError(
                f"The Jacobian of {self.name} has the shape {array.shape}, but must have the shape"
                f" {(m, n)}: one row for each value, and one column for each variable.{cure}"
            )
        return array.reshape(m, n)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) or getattr(value, "shape", None) == ()


def _is_failure(result: Any) -> bool:
    """One NaN or infinity stands for a whole result."""
    return isinstance(result, float | np.floating) and not result < np.inf


def _described(layout: Layout) -> str:
    return str(layout.structure.unflatten(layout.shapes))
