"""Sparse factorizations through PETSc: by MUMPS, unless PETSc's own LDLᵀ is quicker.

MUMPS is a multifrontal solver (Amestoy, Duff, L'Excellent and Koster, SIAM J. Matrix Anal. Appl.
23, 2001). Its users' guide explains the controls ICNTL and CNTL and the outputs INFOG and RINFOG.
PETSc's own LDLᵀ does not pivot, so MUMPS takes over if it fails or proves unstable.
"""

import warnings
from contextlib import AbstractContextManager, suppress
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from mri.errors import InputError, SingularError, SolverError
from mri.linalg import threads
from mri.linalg.graph import is_thin
from mri.linalg.layout import Layout
from mri.linalg.petsc import REAL_BUILD, System, cause, overridden
from mri.parallel import Array
from mri.startup import PETSC_LOCK

AVAILABLE = PETSc.Sys.hasExternalPackage("mumps") or "pc_factor_mat_solver_type" in PETSc.Options()

# Values of INFOG(1), from "Error and warning diagnostics" in the MUMPS users' guide.
_WORKSPACE = {-8, -9, -11, -12, -14, -15, -17, -20}
_SINGULAR = {-6, -10}
_MEMORY = {-5, -7, -13, -19}
_AMF, _METIS = 2, 5
"""Values of ICNTL(7), the ordering: approximate minimum fill, and nested dissection."""
_FEW_ENTRIES_PER_ROW = 16
"""Empirical: with so few entries in a row of a 2D mesh, MUMPS's fronts are too small to pay.
PETSc's own LDLᵀ then solves twice as fast."""
_COMPRESSION = 1e-6
"""The accuracy of block low-rank factors, which is about that of single precision."""
_SINGLE = "single"
_HEAVY_MATRIX = 2_000_000
"""A factorization is threaded if a rank has this many entries, and the separators are large."""
_HEAVY_FACTORS, _HEAVY_COLUMNS = 10_000_000, 8
"""A solve is threaded if the factors have this many entries per rank, and it has this many
columns."""


class Mumps(System):
    """Factorizes one matrix at a time, analysing each pattern once. All is collective.

    The owner must call `close`.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        with PETSC_LOCK:
            options = PETSc.Options()
            self._package = options.getString("pc_factor_mat_solver_type", "mumps")
            tuned = any(name.startswith(("mat_mumps", "pc_")) for name in options.getAll())
            self._tree_threads = options.getInt("mat_mumps_icntl_48", 0) != 0
        self._may_skip_pivoting = layout.comm.size == 1 and not tuned
        self._unpivoted = self._inexact = self._heavy = False
        self._pc: Any = None
        self._factor: Any = None
        self._workspace: int | None = None
        self._threshold: float | None = None
        self.analyses = 0

    def factorize(self, rows: sp.csr_array, symmetric: bool, inexact: bool = False) -> None:
        """Factorize. `inexact` factors are block low-rank, in single precision if MUMPS has it."""
        if inexact != self._inexact:
            self.close()
        self._inexact = inexact
        has_ldlt = self._package == "mumps" or self._unpivoted
        is_new_pattern = self._load(rows, symmetric and has_ldlt)
        if is_new_pattern:
            self._prepare()
        try:
            with self._threads(self._heavy):
                self._set_up()
        except InputError:
            self.close()
            raise
        except SolverError:
            self.close()
            if not self._unpivoted:
                raise
            self.pivot_more()
            self.factorize(rows, symmetric, inexact)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        return self._in_scalars(lambda block: self._solve(block, transposed), rhs)

    precondition = solve

    def pivot_more(self) -> bool:
        """Free the factors and pivot more strictly from now on. Returns False if it cannot."""
        if self._unpivoted:
            self._may_skip_pivoting = False
            self.close()
            return True
        if self._package != "mumps":
            return False
        threshold = self._threshold or self._factor.getMumpsCntl(1)
        if threshold >= 0.5:
            return False
        self._threshold = 0.1 if threshold < 0.1 else 0.5
        self.close()
        return True

    def inertia(self) -> int | None:
        """The number of negative eigenvalues, if the factors show it."""
        if self._unpivoted and not self._complex:
            return self._factor.getInertia()[0]
        if not (REAL_BUILD and self._symmetric) or self._doubled or self._inexact:
            return None
        # INFOG(12) counts negative pivots, but not those of a root that ScaLAPACK factorizes.
        exact = self._comm.size == 1 or self._factor.getMumpsIcntl(13) > 0
        return self._factor.getMumpsInfog(12) if exact else None

    def work(self) -> tuple[float, float]:
        """Return the entries in the factors and the flops. Other packages' are estimates."""
        if self._unpivoted:
            entries = self._factor.getInfo()["nz_used"]
            return entries, 3 * entries**2 / self._analysed.shape[0]
        if self._package != "mumps":
            entries = 10.0 * self._comm.allreduce(self._analysed.nnz)
            return entries, 100 * entries
        entries = self._factor.getMumpsInfog(29)  # Negative values count millions.
        return max(entries, -1e6 * entries), self._factor.getMumpsRinfog(3)

    def close(self) -> None:
        for owned in (self._factor, self._pc):
            if owned is not None:
                owned.destroy()
        self._factor = self._pc = None
        super().close()

    def _prepare(self) -> None:
        """Choose the package and the ordering for a new sparsity pattern."""
        self.analyses += 1
        self._pc = PETSc.PC().create(self._comm)
        self._pc.setOperators(self._matrix)
        self._pc.setType("cholesky" if self._symmetric else "lu")
        if self._may_skip_pivoting or self._unpivoted:
            rows = self._analysed
            very_sparse = rows.nnz <= _FEW_ENTRIES_PER_ROW * rows.shape[0]
            suits = self._symmetric and not self._inexact and very_sparse
            self._unpivoted = self._may_skip_pivoting and suits and is_thin(self._comm, rows, 8)
            self._package = "petsc" if self._unpivoted else "mumps"
        self._pc.setFactorSolverType(self._package)
        if self._unpivoted:
            self._pc.setFactorOrdering("nd")
        try:
            self._pc.setFactorSetUpSolverType()
        except PETSc.Error as error:
            raise InputError(
                f"this PETSc cannot factorize with {self._package!r} on {self._comm.size} "
                "rank(s): choose another package with -pc_factor_mat_solver_type"
            ) from error
        self._factor = self._pc.getFactorMatrix()
        self._heavy = self._package != "petsc" and self._analysed.nnz >= _HEAVY_MATRIX
        if self._package != "mumps":
            return
        # PETSc applies the user's -mat_mumps_* options after these.
        if self._symmetric and REAL_BUILD:
            self._factor.setMumpsIcntl(13, 1)  # ScaLAPACK would hide the root's negative pivots.
        # Threads over the tree would bind every later call to the analysis's number of threads.
        with suppress(PETSc.Error):  # An older PETSc does not know this control.
            self._factor.setMumpsIcntl(48, 0)
        # With small separators, minimum fill is as good as nested dissection and far quicker.
        if is_thin(self._comm, self._analysed, 1 if REAL_BUILD else 3):
            self._factor.setMumpsIcntl(7, _AMF)
            self._heavy = False
        elif PETSc.Sys.hasExternalPackage("metis"):
            self._factor.setMumpsIcntl(7, _METIS)

    def _set_up(self) -> None:
        """Factorize numerically, tripling the spare workspace each time that MUMPS runs short."""
        initial_workspace = self._workspace
        for _ in range(8):
            with overridden(
                mat_mumps_icntl_14=self._workspace,
                mat_mumps_cntl_1=self._threshold,
                **self._accuracy(),
            ):
                try:
                    self._pc.setUp()
                except PETSc.Error as error:
                    # MUMPS's own failures raise nothing. After this one INFOG may not exist.
                    raise SolverError(
                        f"PETSc could not set {self._package} up: {cause(error)}"
                    ) from error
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
            # The extra workspace went on this matrix's delayed pivots; the next will not need it.
            self._workspace = initial_workspace
            raise SingularError("the matrix is singular")
        if code < 0:
            raise SolverError(
                f"MUMPS failed: INFOG(1) = {code}, INFOG(2) = {self._factor.getMumpsInfog(2)}"
            )

    def _accuracy(self) -> dict[str, Any]:
        """Return the PETSc options that set the accuracy of the factors.

        Exact factors override the user's options for compression and precision. Inexact ones follow
        those options, and have defaults for the rest.
        """
        with PETSC_LOCK:
            given = PETSc.Options()
            if not self._inexact:
                exact = {"pc_precision": "double", "mat_mumps_icntl_35": 0}
                return {name: value for name, value in exact.items() if name in given}
            wanted = {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": _COMPRESSION}
            unset = {name: value for name, value in wanted.items() if name not in given}
            return unset | {"pc_precision": self._precision(given.getString("pc_precision", ""))}

    def _precision(self, asked: str) -> str:
        """Choose the precision of inexact factors. `asked` is -pc_precision, or empty."""
        precision = asked.lower() or _SINGLE
        if self._package != "mumps" or (reason := _why_unsupported(precision)) is None:
            return precision
        if precision != _SINGLE:
            raise InputError(f"-pc_precision must be single or double: {reason}")
        if asked and self._comm.rank == 0:
            warnings.warn("this MUMPS has no single precision, so it uses double", stacklevel=2)
        return "double"

    def _solve(self, rhs: Array, transposed: bool) -> Array:
        solution = np.empty(rhs.shape, PETSc.ScalarType, "F")
        b, x = self._right_hand_side(rhs), self._dense(solution)
        try:
            with self._threads(not transposed and self._is_heavy_solve(rhs.shape[1])):
                if transposed or self._package == "superlu_dist":
                    self._solve_by_columns(b, x, transposed)
                else:
                    self._factor.matSolve(b, x)
        except PETSc.Error as error:
            raise SolverError(f"{self._package} failed in a solve: {error}") from error
        finally:
            b.destroy()
            x.destroy()
        return solution

    def _threads(self, heavy: bool) -> AbstractContextManager[None]:
        """Size the thread pools, unless ICNTL(48) is on: then their size must not change."""
        return threads.sized(None if self._tree_threads else heavy)

    def _is_heavy_solve(self, columns: int) -> bool:
        """Whether a solve is worth threading. It must stay local, as ranks differ in `_heavy`."""
        if not self._heavy or columns < _HEAVY_COLUMNS or self._package != "mumps":
            return False
        return self.work()[0] >= _HEAVY_FACTORS * self._comm.size

    def _solve_by_columns(self, b: Any, x: Any, transposed: bool) -> None:
        """Solve for one column at a time.

        petsc4py has transposed solves only for vectors, and SuperLU_DIST crashes if the number of
        columns changes between solves.
        """
        solve = self._factor.solveTranspose if transposed else self._factor.solve
        for j in range(b.getSize()[1]):
            columns = b.getDenseColumnVec(j, "r"), x.getDenseColumnVec(j, "w")
            try:
                solve(*columns)
            finally:
                b.restoreDenseColumnVec(j, "r")
                x.restoreDenseColumnVec(j, "w")

    def _right_hand_side(self, rhs: Array) -> Any:
        return self._dense(np.array(rhs, PETSc.ScalarType, order="F"))

    def _dense(self, block: Array) -> Any:
        size = (self._analysed.shape, (None, block.shape[1]))
        return PETSc.Mat().createDense(size, array=block, comm=self._comm)


@cache
def _why_unsupported(precision: str) -> str | None:
    """Why MUMPS cannot work in this precision, if so. It is tried on a 1 × 1 matrix of one rank.

    PETSc has no way to ask, and crashes when it destroys factors whose precision it has refused.
    """
    matrix = PETSc.Mat().createAIJ(1, csr=([0, 1], [0], [1.0]), comm=MPI.COMM_SELF)
    pc = PETSc.PC().create(MPI.COMM_SELF)
    pc.setOptionsPrefix("mri_trial_")  # The user's options are not on trial.
    pc.setOperators(matrix)
    pc.setType("lu")
    pc.setFactorSolverType("mumps")
    try:
        with overridden(mri_trial_pc_precision=precision):
            pc.setUp()
    except PETSc.Error as error:
        pc.getFactorMatrix().incRef()  # So they are never destroyed.
        return cause(error)
    finally:
        pc.destroy()
        matrix.destroy()
    return None
