"""A partial factorization by MUMPS on one rank, which leaves a Schur complement.

petsc4py does not wrap this part of PETSc, so its C functions are called through ctypes.
"""

import ctypes
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from mri.errors import SolverError
from mri.linalg.factor import serial_inertia
from mri.linalg.layout import Layout
from mri.linalg.mumps import Mumps
from mri.parallel import SERIAL, Array


class Interior(Mumps):
    """The factors of A in [[A, B], [C, D]], where D has `border` rows.

    `solve` takes and gives vectors of the whole size, of which it ignores the border.
    Raises `SingularError` or `SolverError`; otherwise the owner must call `close`.
    """

    def __init__(self, matrix: sp.csr_array, border: int, symmetric: bool) -> None:
        super().__init__(Layout.of(SERIAL, matrix.shape[0]))
        if self._package != "mumps":
            raise SolverError(f"{self._package} gives no Schur complement")
        self._rows, self._border, self._may_skip_pivoting = matrix, border, False
        try:
            self.factorize(matrix, symmetric)
        except BaseException:
            self.close()
            raise
        self._factor.setMumpsIcntl(26, 0)  # Solve with A alone.

    def complement(self) -> Array:
        """Return the Schur complement D − C A⁻¹ B as a dense array."""
        size = self._schur_size()
        schur, status = ctypes.c_void_p(), ctypes.c_int()
        data = ctypes.POINTER(ctypes.c_char)()
        _call(
            "MatFactorGetSchurComplement", self._factor, ctypes.byref(schur), ctypes.byref(status)
        )
        _call("MatDenseGetArrayRead", schur, ctypes.byref(data))
        stored = ctypes.string_at(data, size**2 * np.dtype(PETSc.ScalarType).itemsize)
        _call("MatDenseRestoreArrayRead", schur, ctypes.byref(data))
        _call("MatFactorRestoreSchurComplement", self._factor, ctypes.byref(schur), status)
        dense = np.frombuffer(stored, PETSc.ScalarType).reshape(size, size).T
        if self._symmetric:  # MUMPS fills one triangle.
            dense = np.where(dense == 0, dense.T, dense)
        if self._doubled:
            return dense[0::2, 0::2] + 1j * dense[0::2, 1::2]
        return dense if self._complex else dense.real

    def inertia(self) -> int | None:
        """The number of negative eigenvalues of a Hermitian A, if it can be had."""
        if (negative := super().inertia()) is None:
            return serial_inertia(self._rows[: -self._border, : -self._border])
        return negative

    def _right_hand_side(self, rhs: Array) -> Any:
        """Pass a mostly zero block as sparse, so that MUMPS skips most of the forward solve."""
        rows, width = np.flatnonzero(rhs.any(axis=1)).astype(PETSc.IntType), rhs.shape[1]
        if not 0 < len(rows) < len(rhs) / 4:
            return super()._right_hand_side(rhs)
        starts = np.arange(width + 1, dtype=PETSc.IntType) * len(rows)
        csr = starts, np.tile(rows, width), rhs[rows].T.ravel().astype(PETSc.ScalarType)
        transposed = PETSc.Mat().createAIJ(rhs.shape[::-1], csr=csr, comm=MPI.COMM_SELF)
        try:
            return PETSc.Mat().createTranspose(transposed)
        finally:
            transposed.destroy()

    def _schur_size(self) -> int:
        return 2 * self._border if self._doubled else self._border

    def _prepare(self) -> None:
        super()._prepare()
        first = self._analysed.shape[0] - self._schur_size()
        border = PETSc.IS().createStride(self._schur_size(), first, 1, MPI.COMM_SELF)
        try:
            _call("MatFactorSetSchurIS", self._factor, border)
        finally:
            border.destroy()


def _call(name: str, *arguments: Any) -> None:
    """Call a function of PETSc's C interface, and raise `SolverError` if it fails."""
    try:
        function = getattr(ctypes.CDLL(PETSc.__file__), name)
    except (OSError, AttributeError) as error:
        raise SolverError(f"this PETSc does not export {name}") from error
    handles = [ctypes.c_void_p(a.handle) if isinstance(a, PETSc.Object) else a for a in arguments]
    if code := function(*handles):
        raise SolverError(f"{name} failed with PETSc's error {code}")
