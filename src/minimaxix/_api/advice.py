"""What to tell the user whose function could not be traced."""

import re
import traceback

import jax

_USE_JAX = "Write it with jax.numpy (jnp.exp, jnp.array), not NumPy, math or float()."
_CURES: dict[type[Exception], str] = {
    jax.errors.TracerBoolConversionError: (
        "branches on a traced value, with if, and, or, or Python's max or min. Use jnp.where to"
        " branch, and return the components instead of taking their max."
    ),
    jax.errors.TracerIntegerConversionError: (
        "uses a traced value as a size or a list index. x and JAX's arrays in args are traced:"
        " pass a size as a Python int, or close over it, and index jnp.asarray(items)."
    ),
    jax.errors.TracerArrayConversionError: f"passes a traced value to NumPy. {_USE_JAX}",
    jax.errors.NonConcreteBooleanIndexError: (
        "indexes with a traced mask, which gives no fixed shape. Use jnp.where."
    ),
    jax.errors.ConcretizationTypeError: f"needs the number behind a traced value. {_USE_JAX}",
}
# These fail in a function that is written with jax.numpy already.
_PANDAS = (
    "combines x with a pandas object that JAX cannot take. Call its .to_numpy() where it meets x."
)
_SPARSE = (
    "combines x with a SciPy sparse matrix. Use"
    " jax.experimental.sparse.BCOO.from_scipy_sparse(matrix), or its .toarray() if it is small."
)
_LOOKUP = "indexes a NumPy array with a traced integer. Index jnp.asarray(array) instead."
_SIZE = "uses a traced value as a size. Pass the size in args as a Python int, or close over it."
_OVERFLOW = (
    "combines x with a Python integer, from args or from its closure, that is too large for JAX."
    " Make it a float where it meets x, as in x - float(n)."
)
# How JAX words its refusal of an operand.
_NO_JAX_TYPE = "JAX type|abstract array|ndarray or"


def cure_for_tracer(error: Exception) -> str | None:
    """The usual cure if `error` comes from needing the value of a tracer, or else `None`."""
    causes = error, error.__cause__  # NumPy wraps the error when a tracer is stored in its arrays
    return next((_CURES[kind] for kind in _CURES for e in causes if isinstance(e, kind)), None)


def advice(error: Exception) -> str | None:
    """What the function does wrong and the cure, if that can be told from `error`."""
    cure, frames = cure_for_tracer(error), traceback.walk_tb(error.__traceback__)
    modules = [str(frame.f_globals.get("__name__")) for frame, _ in frames]
    inside = lambda package: any(module.startswith(package) for module in modules)
    text = str(error)
    if isinstance(error, OverflowError):
        return _OVERFLOW if re.search(r"\bint(eger)?\b", text) else None
    is_refused = isinstance(error, TypeError) and re.search(_NO_JAX_TYPE, text)
    if (cure and inside("pandas")) or (is_refused and re.search("pandas|DataFrame|Series", text)):
        return _PANDAS
    if (cure and inside("scipy.sparse")) or (is_refused and "scipy.sparse" in text):
        return _SPARSE
    if re.search(r"with shape u?int\d+\[", text):
        if isinstance(error, jax.errors.TracerArrayConversionError):
            return _LOOKUP
        if type(error) is jax.errors.ConcretizationTypeError:
            return _SIZE
    return cure
