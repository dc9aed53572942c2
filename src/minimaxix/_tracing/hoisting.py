"""Move what does not depend on x out of a program, so that a solve computes it once.

A fit often builds its basis, such as `cos(outer(t, k))`, inside `fun`. That costs far more than
the product with x, and XLA would repeat it at every evaluation.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .constants import precompute
from .program import Program


def hoist(program: Program, constants: Sequence[Any]) -> tuple[Program, list[Any]]:
    """An equivalent program whose every step depends on x, and the constants that it takes."""
    jaxpr, values = precompute(program.jaxpr, constants)
    if jaxpr is program.jaxpr:
        return program, values
    return replace(program, jaxpr=jaxpr, fingerprint=("hoisted", program.fingerprint)), values
