"""Between a bordered problem, as `problems.combination` makes it, and the user's unknowns."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from mri.analysis.left import eigenspaces
from mri.linalg.rows import RowMatrix
from mri.parallel import Array
from mri.problems.protocol import Problem
from mri.result import Result
from mri.surrogate import Patch, Surrogate


def times(problem: Problem, z: complex, block: Array) -> Array:
    """T(z) block, in the user's unknowns. Collective."""
    matrix = RowMatrix(problem.layout, sp.csr_array(problem.rows(z)))
    return (matrix @ _completed(problem, matrix, block))[: len(block)]


def stripped(problem: Problem, result: Result) -> Result:
    """Without the border's rows. Collective."""
    if not problem.border:
        return result
    layout = problem.plain.layout
    own, left = slice(layout.local), result.left_eigenvectors
    right, residuals = result.eigenvectors[own], np.zeros(len(result.residuals))
    for z, columns, *_ in eigenspaces(result):
        residuals[columns] = layout.norms(times(problem, z, right[:, columns]))

    def patch(old: Patch) -> Patch:
        basis, triangle = layout.qr(old.basis[own])
        return replace(old, basis=basis, outputs=triangle @ old.outputs)

    return replace(
        result,
        eigenvectors=right,
        left_eigenvectors=None if left is None else left[own],
        residuals=residuals,
        surrogate=Surrogate(tuple(map(patch, result.surrogate.patches)), result.surrogate.rhs[own]),
        unknowns=layout.size,
    )


def completed(problem: Problem, result: Result) -> Result:
    """With the border's rows in its eigenvectors. Collective."""
    if not problem.border:
        return result
    shape = problem.layout.local, len(result.eigenvalues)
    right, left = np.zeros(shape, complex), np.zeros(shape, complex)
    for z, columns, *_ in eigenspaces(result):
        matrix = RowMatrix(problem.layout, sp.csr_array(problem.rows(z)))
        right[:, columns] = _completed(problem, matrix, result.eigenvectors[:, columns])
        if (known := result.left_eigenvectors) is not None:
            left[:, columns] = _completed(problem, matrix, known[:, columns], adjoint=True)
    lacking = result.left_eigenvectors is None
    return replace(result, eigenvectors=right, left_eigenvectors=None if lacking else left)


def _completed(problem: Problem, matrix: RowMatrix, block: Array, adjoint: bool = False) -> Array:
    """With the further unknowns that satisfy the border's equations."""
    if not problem.border:
        return block
    padded = np.pad(block, [(0, problem.layout.local - len(block)), (0, 0)])
    image = matrix.adjoint(padded) if adjoint else matrix @ padded
    return np.vstack([block, image[len(block) :]])
