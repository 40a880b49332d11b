"""Distributed sparse factorizations by MUMPS, through PETSc."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from mri.errors import InputError, SingularError, SolverError
from mri.linalg.graph import is_thin
from mri.linalg.layout import Layout
from mri.linalg.rows import Pattern, same_pattern, with_values
from mri.parallel import Array

REAL_BUILD = not np.issubdtype(PETSc.ScalarType, np.complexfloating)
AVAILABLE = PETSc.Sys.hasExternalPackage("mumps") or "pc_factor_mat_solver_type" in PETSc.Options()

# Values of INFOG(1), from "Error and warning diagnostics" in the MUMPS users' guide.
_WORKSPACE = {-8, -9, -11, -12, -14, -15, -17, -20}
_SINGULAR = {-6, -10}
_MEMORY = {-5, -7, -13, -19}
_AMF, _METIS = 2, 5


class Mumps:
    """Factorizes one matrix at a time, analysing each pattern once. All is collective.

    On a real PETSc build a complex matrix is solved as a real one of twice the size.
    The owner must call `close`.
    """

    def __init__(self, layout: Layout) -> None:
        self._comm = layout.comm if layout.comm.size > 1 else MPI.COMM_SELF
        self._first = layout.owned.start
        self._package = PETSc.Options().getString("pc_factor_mat_solver_type", "mumps")
        self._matrix: Any = None
        self._pc: Any = None
        self._factor: Any = None
        self._analysed = sp.csr_array((0, 0))
        self._symmetric = self._complex = False
        self._workspace: int | None = None
        self._threshold: float | None = None
        self.analyses = 0

    @property
    def _doubled(self) -> bool:
        return REAL_BUILD and self._complex

    def factorize(self, rows: sp.csr_array, symmetric: bool) -> None:
        self._complex, symmetric = np.iscomplexobj(rows), symmetric and self._package == "mumps"
        if symmetric and self._comm.size > 1:
            rows = _with_diagonal(rows, self._first)
        rows = _real_form(rows) if self._doubled else rows
        csr = (
            rows.indptr.astype(PETSc.IntType, copy=False),
            rows.indices.astype(PETSc.IntType, copy=False),
            rows.data.astype(PETSc.ScalarType, copy=False),
        )
        known = self._pc is not None and symmetric == self._symmetric
        if self._comm.allreduce(known and same_pattern(rows, self._analysed), MPI.LAND):
            self._matrix.setValuesCSR(*csr)
            self._matrix.assemble()
        else:
            self.close()
            self._analysed, self._symmetric = rows, symmetric
            self._matrix = PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=csr, comm=self._comm)
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
            self._matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
            self._prepare()
        try:
            self._set_up()
        except SolverError:
            self.close()
            raise

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        if self._doubled:
            stacked = np.stack([rhs.real, rhs.imag], axis=1).reshape(-1, rhs.shape[1])
            solution = self._solve(stacked, transposed)
            return solution[0::2] - 1j * solution[1::2]
        if REAL_BUILD and np.iscomplexobj(rhs):
            solution = self._solve(np.ascontiguousarray(rhs).view(float), transposed)
            return np.ascontiguousarray(solution).view(complex)
        solution = self._solve(rhs, transposed)
        return solution if self._complex or np.iscomplexobj(rhs) else solution.real

    def pivot_more(self) -> bool:
        """Free the factors and choose stabler pivots from now on, if there are any."""
        if self._package != "mumps":
            return False
        if (threshold := self._threshold or self._factor.getMumpsCntl(1)) >= 0.5:
            return False
        self._threshold = 0.1 if threshold < 0.1 else 0.5
        self.close()
        return True

    def inertia(self) -> int | None:
        """The number of negative eigenvalues, if the factors show it."""
        if not (REAL_BUILD and self._symmetric) or self._doubled:
            return None
        exact = self._comm.size == 1 or self._factor.getMumpsIcntl(13) > 0
        return self._factor.getMumpsInfog(12) if exact else None

    def work(self) -> tuple[float, float]:
        """The entries in the factors, and the operations that made them."""
        if self._package != "mumps":
            entries = 10.0 * self._comm.allreduce(self._analysed.nnz)
            return entries, 100 * entries
        entries = self._factor.getMumpsInfog(29)  # Negative values count millions.
        return max(entries, -1e6 * entries), self._factor.getMumpsRinfog(3)

    def close(self) -> None:
        for owned in (self._factor, self._pc, self._matrix):
            if owned is not None:
                owned.destroy()
        self._factor = self._pc = self._matrix = None

    def _prepare(self) -> None:
        self.analyses += 1
        self._pc = PETSc.PC().create(self._comm)
        self._pc.setOperators(self._matrix)
        self._pc.setType("cholesky" if self._symmetric else "lu")
        self._pc.setFactorSolverType(self._package)
        try:
            self._pc.setFactorSetUpSolverType()
        except PETSc.Error as error:
            raise InputError(
                f"this PETSc cannot factorize with {self._package!r} on {self._comm.size} "
                "rank(s): choose another package with -pc_factor_mat_solver_type"
            ) from error
        self._factor = self._pc.getFactorMatrix()
        if self._package != "mumps":
            return
        # PETSc applies the user's -mat_mumps_* options after these.
        if self._symmetric and REAL_BUILD:
            self._factor.setMumpsIcntl(13, 1)  # ScaLAPACK would hide the root's negative pivots.
        # On a thin graph, minimum fill is as good as nested dissection and far quicker to find.
        if is_thin(self._comm, self._analysed, 1 if REAL_BUILD else 3):
            self._factor.setMumpsIcntl(7, _AMF)
        elif PETSc.Sys.hasExternalPackage("metis"):
            self._factor.setMumpsIcntl(7, _METIS)

    def _set_up(self) -> None:
        enough = self._workspace
        for _ in range(8):
            failure = None
            with (
                _option("mat_mumps_icntl_14", self._workspace),
                _option("mat_mumps_cntl_1", self._threshold),
            ):
                try:
                    self._pc.setUp()
                except PETSc.Error as error:
                    failure = error
            code = self._factor.getMumpsInfog(1) if self._package == "mumps" else 0
            # With ICNTL(23) the user has set a limit, which more workspace cannot get round.
            if code not in _WORKSPACE or self._factor.getMumpsIcntl(23):
                break
            self._workspace = 3 * max(self._factor.getMumpsIcntl(14), 20)
            # PETSc would not try again with factors that have failed.
            self._factor.destroy()
            self._pc.destroy()
            self._prepare()
        if code in _MEMORY or code in _WORKSPACE:
            raise SolverError(
                f"MUMPS ran out of memory (INFOG(1) = {code}): reduce the number of unknowns or "
                "of groups, use more nodes, or keep the factors on disk with -mat_mumps_icntl_22 1"
            )
        if code in _SINGULAR or (code == 0 and self._pc.getFailedReason()):
            self._workspace = enough  # Only a singular matrix delays so many pivots.
            raise SingularError("the matrix is singular")
        if code < 0:
            raise SolverError(
                f"MUMPS failed: INFOG(1) = {code}, INFOG(2) = {self._factor.getMumpsInfog(2)}"
            )
        if failure is not None:
            raise SolverError(f"{self._package} failed: {failure}") from failure

    def _solve(self, rhs: Array, transposed: bool) -> Array:
        solution = np.empty(rhs.shape, PETSc.ScalarType, "F")
        given, found = self._right_hand_side(rhs), self._dense(solution)
        try:
            (self._solve_transposed if transposed else self._factor.matSolve)(given, found)
        except PETSc.Error as error:
            raise SolverError(f"{self._package} failed in a solve: {error}") from error
        finally:
            given.destroy()
            found.destroy()
        return solution

    def _solve_transposed(self, given: Any, found: Any) -> None:
        """petsc4py has this for vectors only."""
        for j in range(given.getSize()[1]):
            columns = given.getDenseColumnVec(j, "r"), found.getDenseColumnVec(j, "w")
            try:
                self._factor.solveTranspose(*columns)
            finally:
                given.restoreDenseColumnVec(j, "r")
                found.restoreDenseColumnVec(j, "w")

    def _right_hand_side(self, rhs: Array) -> Any:
        return self._dense(np.array(rhs, PETSc.ScalarType, order="F"))

    def _dense(self, block: Array) -> Any:
        size = (self._analysed.shape, (None, block.shape[1]))
        return PETSc.Mat().createDense(size, array=block, comm=self._comm)


@contextmanager
def _option(name: str, value: float | None) -> Iterator[None]:
    """Override a PETSc option for a while, even one that the user set."""
    options = PETSc.Options()
    before = options.getString(name, "")
    if value is not None:
        options[name] = value
    try:
        yield
    finally:
        if value is not None:
            options[name] = before
            if not before:
                del options[name]


def _with_diagonal(rows: sp.csr_array, first: int) -> sp.csr_array:
    """With every diagonal entry stored, for rows that start at row `first`.

    For a distributed triangle PETSc takes each row from that entry on, and nothing if it is absent.
    """
    if with_values(rows, np.ones(rows.nnz, dtype=bool)).diagonal(first).all():
        return rows
    return Pattern([rows, sp.eye_array(*rows.shape, k=first, format="csr")]).sum([rows.data])


def _real_form(rows: sp.csr_array) -> sp.csr_array:
    """Each entry a + ib as [[a, b], [b, -a]], which acts on (Re x, -Im x) and keeps symmetry."""
    real, imag = rows.data.real, rows.data.imag
    blocks = np.stack([real, imag, imag, -real], axis=1).reshape(-1, 2, 2)
    shape = (2 * rows.shape[0], 2 * rows.shape[1])
    if not len(blocks):
        return sp.csr_array(shape)
    return sp.bsr_array((blocks, rows.indices, rows.indptr), shape=shape).tocsr()
