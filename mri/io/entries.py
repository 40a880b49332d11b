"""Matrices that a file gives entry by entry, or by one triangle."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mri.errors import InputError
from mri.parallel import Array

ROUNDED = 1e-6
"""Mirror images in a text file may differ by this share."""
_LABEL = np.dtype([("node", np.int64), ("dof", np.int64)])


class Listed(NamedTuple):
    """A matrix whose file does not state its size, so that the other matrices may enlarge it.

    `labels`, if given, has the node and the degree of freedom of each row, in ascending order.
    """

    matrix: sparse.csr_array
    labels: Array | None = None

    def enlarged(self, size: int, labels: Array) -> sparse.csr_array:
        """To `size` rows; or, if it has labels, to all of these."""
        places = np.arange(size)
        if self.labels is not None:
            size, places = len(labels), np.searchsorted(labels, self.labels)
        entries = self.matrix.tocoo()
        indices = places[entries.row], places[entries.col]
        return sparse.csr_array((entries.data, indices), shape=(size, size))


def labelled(labels: Array, values: Array) -> tuple[sparse.coo_array, Array]:
    """A matrix and the labels of its rows, from each entry's node and degree of freedom twice."""
    pairs = np.ascontiguousarray(labels, np.int64).reshape(-1, 2)
    lowest, span = pairs[:, 0].min(), pairs[:, 1].max() + 1
    _, first, places = np.unique((pairs[:, 0] - lowest) * span + pairs[:, 1], True, True)
    matrix = sparse.coo_array((values, tuple(places.reshape(-1, 2).T)), shape=(len(first),) * 2)
    return matrix, pairs[first].view(_LABEL).ravel()


def whole_if_half(matrix: sparse.coo_array) -> sparse.coo_array:
    """Symmetric, unless it lists both of some pair of mirror images."""
    rows, columns, size = matrix.row.astype(np.int64), matrix.col.astype(np.int64), matrix.shape[0]
    both = np.isin((columns * size + rows)[rows != columns], rows * size + columns).any()
    return matrix if both else whole(matrix, "symmetric")


def whole(triangle: sparse.coo_array, symmetry: str) -> sparse.coo_array:
    """The matrix of a file that says that it lists one of each pair of mirror images."""
    rows, columns, values = triangle.row, triangle.col, triangle.data
    below, above = rows > columns, rows < columns
    if below.any() and above.any():
        both = np.intersect1d((rows + 1j * columns)[below], (columns + 1j * rows)[above])
        if len(both):
            i, j = int(both[0].real) + 1, int(both[0].imag) + 1
            raise InputError(
                f"a {symmetry} file lists one triangle, but this has entries ({i}, {j}) and "
                f"({j}, {i}); if it lists the whole matrix, its header must say so"
            )
    off = below | above
    indices = np.append(rows, columns[off]), np.append(columns, rows[off])
    values = np.append(values, _images(values[off], symmetry))
    return sparse.coo_array((values, indices), shape=triangle.shape)


def completed(matrix: Any, symmetry: str) -> Any:
    """With each missing mirror image. Those that are there must agree."""
    entries = sparse.csr_array(matrix)
    images = _images(entries.T, symmetry)
    present = sparse.csr_array(images.multiply(entries != 0))
    wrong = sparse.coo_array(abs(present - entries.multiply(present != 0)) > ROUNDED * abs(present))
    if wrong.nnz:
        i, j = wrong.row[0] + 1, wrong.col[0] + 1
        raise InputError(f"it is not {symmetry}: entries ({i}, {j}) and ({j}, {i}) do not agree")
    full = sparse.csr_array(entries + (images - present))
    return full if sparse.issparse(matrix) else full.toarray()


def is_triangular(matrix: Any) -> bool:
    """Whether it may be half of a symmetric matrix, perhaps with whole blocks on the diagonal."""
    entries = sparse.coo_array(matrix)
    sides = np.sign(entries.col - entries.row)[entries.data != 0]
    fewer, more = sorted(np.count_nonzero(sides == side) for side in (-1, 1))
    if 2 * fewer >= more:
        return False
    stored = sparse.csr_array(matrix) != 0
    return bool(stored.multiply(stored.T).sum() - np.count_nonzero(sides == 0) == 2 * fewer)


def _images(values: Any, symmetry: str) -> Any:
    return {"hermitian": values.conj, "skew-symmetric": values.__neg__}.get(symmetry, values.copy)()
