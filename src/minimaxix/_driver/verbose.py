"""The iteration table of `verbose=True`."""

from functools import partial

from jax import Array

from .._host import tell_host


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
    tell_host(partial(_print, header), live, step, value, violation, error)


def _print(
    header: str, live: Array, step: Array, value: Array, violation: Array, error: Array
) -> None:
    if not live:
        return
    row = f"{int(step):>5}  {float(value):>17.9e}  {float(violation):>10.2e}  {float(error):>10.2e}"
    # In one piece, as several devices may print at once.
    print(f"{header}\n{row}\n" if step == 0 else f"{row}\n", end="", flush=True)
