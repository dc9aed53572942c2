"""The iteration table of `verbose=True`."""

from functools import partial

import jax
from jax import Array


def print_step(
    live: Array,
    step: Array,
    value: Array,
    violation: Array,
    error: Array,
    system: str = "",
    details: str = "",
) -> None:
    """The header names the kind of KKT `system`, and a line before it has any `details`."""
    first = f" step ({system})" if system else " step"
    header = f"{first:<15}{'max f':>9}  {'violation':>10}  {'kkt_error':>10}"
    header = f"The KKT system is {details}.\n{header}" if details else header
    jax.debug.callback(partial(_print, header), live, step, value, violation, error, ordered=True)


def _print(
    header: str, live: Array, step: Array, value: Array, violation: Array, error: Array
) -> None:
    if not live:
        return
    if step == 0:
        print(header)
    row = f"{int(step):>5}  {float(value):>17.9e}  {float(violation):>10.2e}  {float(error):>10.2e}"
    print(row, flush=True)
