"""An estimate, from the sparsity graph, of whether a factorization is cheap.

Under nested dissection the work is dominated by the dense block of the largest separator, and so
grows as the cube of its size (George, SIAM J. Numer. Anal. 10, 1973). Each level of a breadth-first
search is a separator, so the mean size of a level stands in for it.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from mri.parallel import Comm


def is_thin(comm: Comm, rows: sp.csr_array, cost: float = 1) -> bool:
    """Tell whether the graph has small separators, as that of a 2D mesh does. Collective.

    Only the first rank's diagonal block is examined. `cost` is the cost of one operation, relative
    to one on real numbers.
    """
    block = rows[:, : rows.shape[0]] if comm.size > 1 and comm.rank == 0 else rows
    answer = _has_small_separators(block, cost * comm.size**0.5) if comm.rank == 0 else None
    return bool(comm.bcast(answer))


def _has_small_separators(block: sp.csr_array, weight: float) -> bool:
    if not block.nnz:
        return False
    graph = sp.csr_array((np.ones(block.nnz), block.indices, block.indptr), shape=block.shape)
    order, parents = breadth_first_order(graph, int(np.diff(block.indptr).argmax()))
    levels, node = 1, order[-1]
    while parents[node] >= 0:
        levels, node = levels + 1, parents[node]
    separator_work = (len(order) / levels) ** 3 * weight
    # The search reaches one connected component, so compare with that share of the entries.
    return bool(separator_work < 400 * block.nnz * len(order) / block.shape[0])
