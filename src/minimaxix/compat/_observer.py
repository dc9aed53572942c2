"""MATLAB's output functions, as a callback of `solve`."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._api.watching import Step
from ._arrays import Floats
from ._model import Model


class OptimValues(SimpleNamespace):
    """MATLAB's `optimValues`, whose fields can also be read like a dict's."""

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


class Observer:
    """Calls the output functions, and stops the solve if one asks."""

    _sees_start = True

    def __init__(self, model: Model, attainment: Callable[[Floats], float]):
        self._model, self._attainment, self._has_begun = model, attainment, False

    def __call__(self, step: Step) -> bool:
        if step.steps == 0 and self._has_begun:
            return False
        states, self._has_begun = ("iter",) if self._has_begun else ("init", "iter"), True
        return any(self._notify(state, step) for state in states)

    def finish(self, step: Step) -> None:
        for state in ("done",) if self._has_begun else ("init", "done"):
            self._notify(state, step)

    def _notify(self, state: str, step: Step) -> bool:
        model, x = self._model, np.array(step.x, float)
        fval = model.objectives_at(x)
        values = OptimValues(
            iteration=step.steps,
            funccount=step._evaluations if model.sources is None else model.sources[0].calls,
            fval=fval.reshape(model.fval_shape, order="F")[()],
            maxfval=float(fval.max()),
            attainfactor=self._attainment(fval),
            constrviolation=step.violation,
            firstorderopt=step._kkt_error,
        )
        functions = model.options.output_functions
        stops = [bool(f(model.shaped(x.copy())[()], values, state)) for f in functions]
        return any(stops)
