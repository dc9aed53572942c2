"""Other solvers, each set up for minimax problems as a careful user would.

Every module but `highs` has `prepare(problem) -> solve`, with `solve(x0) -> Result`.
The JAX ones and `casadi_sqp` also have `prepare_batch`. Import the modules you need: each loads its
own solver.
"""

from ._epigraph import Result

__all__ = ["Result"]
