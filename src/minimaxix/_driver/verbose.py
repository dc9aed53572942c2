"""The iteration table of `verbose=True`."""

import jax
from jax import Array

_HEADER = f"{'step':>5}  {'max f':>17}  {'violation':>10}  {'kkt_error':>10}"


def print_step(live: Array, step: Array, value: Array, violation: Array, error: Array) -> None:
    jax.debug.callback(_print, live, step, value, violation, error, ordered=True)


def _print(live: Array, step: Array, value: Array, violation: Array, error: Array) -> None:
    if not live:
        return
    if step == 0:
        print(_HEADER)
    row = f"{int(step):>5}  {float(value):>17.9e}  {float(violation):>10.2e}  {float(error):>10.2e}"
    print(row, flush=True)
