"""What the sparsity graph says of the cost of factorizing."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from mri.parallel import Comm


def is_thin(comm: Comm, rows: sp.csr_array, cost: float = 1) -> bool:
    """Whether the graph has small separators, as a 2D mesh does. Collective.

    It is judged by the width of a breadth-first search of the first rank's part. `cost` is
    that of an operation, compared with one on real numbers.
    """
    block = rows[:, : rows.shape[0]] if comm.size > 1 and comm.rank == 0 else rows
    return bool(comm.bcast(comm.rank == 0 and _is_thin(block, cost * comm.size**0.5)))


def _is_thin(block: sp.csr_array, weight: float) -> bool:
    if not block.nnz:
        return False
    graph = sp.csr_array((np.ones(block.nnz), block.indices, block.indptr), shape=block.shape)
    order, parents = breadth_first_order(graph, int(np.diff(block.indptr).argmax()))
    levels, node = 1, order[-1]
    while parents[node] >= 0:
        levels, node = levels + 1, parents[node]
    separator_work = (len(order) / levels) ** 3 * weight
    return bool(separator_work < 400 * block.nnz * len(order) / block.shape[0])
