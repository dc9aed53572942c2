"""What a general sparse factorisation will cost, estimated without making it.

qdldl tells its order and its fill only by factoring, which can take hours.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import spilu

from .._tracing.sparsity import Sets

# So many columns are measured, most of them near the end, where they are longest.
_SAMPLES = 32


def estimated_operations(coupling: Sets) -> float:
    """The sum of the squared lengths of the factor's columns, to a factor of about three."""
    order, n = _minimum_degree_order(coupling), coupling.shape[0]
    graph = coupling[order][:, order]

    def length(left: int) -> int:
        """A column reaches the later neighbours of all the earlier nodes that it has a path to."""
        done = n - left
        joined = breadth_first_order(graph[:done, :done], done - 1, return_predecessors=False)
        return np.unique(graph[joined][:, done:].indices).size

    places = np.unique(np.geomspace(1, n - 1, _SAMPLES).astype(int))
    return float(np.trapezoid(np.square([*map(length, places)], dtype=float), places))


def _minimum_degree_order(coupling: Sets) -> np.ndarray:
    """SciPy offers one only with an LU factor, here an incomplete one that drops every entry.

    That orders the columns for A'A, so A gets a row for each edge of the graph.
    """
    n, edges = coupling.shape[0], sparse.triu(coupling, 1, "coo")
    size, rows = n + edges.nnz, n + np.tile(np.arange(edges.nnz, dtype=np.intc), 2)
    places = rows, np.concatenate(edges.coords).astype(np.intc)
    matrix = sparse.csc_array((np.full(rows.size, 1 / size), places), (size, size))
    factor = spilu(matrix + sparse.eye_array(size, format="csc"), drop_tol=1, fill_factor=1)
    return np.argsort(factor.perm_c[:n])
