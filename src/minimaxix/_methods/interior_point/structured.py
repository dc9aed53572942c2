"""The default method on a problem whose structure has been found."""

import warnings
from dataclasses import dataclass

from jax import Array

from ..._kkt.dense import DENSE_LIMIT
from ..._kkt.protocol import System
from ..._kkt.sparse import SparseSystem, Structure
from ..._kkt.structure import choose
from ..._model.problem import Problem
from ..protocol import Method
from .method import InteriorPoint

_INSTALL = 'Install the general sparse factorisation with pip install "minimaxix[sparse]"'


@dataclass(frozen=True, kw_only=True)
class _Structured(InteriorPoint):
    structure: Structure

    @property
    def is_dense(self) -> bool:
        return False

    def linearise(self, problem: Problem, x: Array, multipliers: Array) -> System:
        return SparseSystem.at(problem, x, multipliers, self.structure)

    def _system(self) -> tuple[str, str]:
        return self.structure.ordering.name, self.structure.describe()


def with_structure(method: Method, problem: Problem) -> Method:
    """`method`, with the factorisation that suits the problem if it is the plain default."""
    if type(method) is not InteriorPoint or method.bandwidth is not None:
        return method
    structure, lacks_extra = choose(problem)
    if structure is None and problem.n > DENSE_LIMIT:
        raise ValueError(_refusal(problem.n, lacks_extra))
    if lacks_extra:
        advice = f"The problem is sparse but has no narrow band, which is slow. {_INSTALL}."
        warnings.warn(advice, stacklevel=4)
    return method if structure is None else _Structured(structure=structure)


def _refusal(n: int, lacks_extra: bool) -> str:
    if lacks_extra:
        return (
            f"x0 has {n} variables, and the problem is sparse but has no narrow band. {_INSTALL}."
        )
    return (
        f"x0 has {n} variables, and no sparse structure was found: InteriorPoint then forms dense"
        f" n-by-n matrices and takes at most {DENSE_LIMIT}. If only nearby variables are coupled"
        " and there is no lax.while_loop, use method=mx.InteriorPoint(bandwidth=b). Otherwise use"
        " method=mx.Smoothing(), or mx.QuasiNewton() for up to some hundreds of rows and no band."
        " The manual's page on large problems lists what makes a problem dense, such as a nonlinear"
        " function of a long sum, a traced index array, or a loop that could be a jax.vmap."
    )
