"""The choice of a linear solver, and a check of the backward error of its solutions.

Small or dense serial matrices go to SciPy, and the others to MUMPS, unless PETSc's options ask for
another solver.
"""

import sys
import warnings
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from mri.errors import SingularError
from mri.linalg import threads
from mri.linalg.layout import Layout
from mri.linalg.rows import RowMatrix, Rows, common_type, dense
from mri.linalg.superlu import stable_factors
from mri.parallel import Array, Comm, on_root, together, total, unlimited
from mri.startup import PETSC_LOCK, may_have_option, start_petsc

SUPERLU_LIMIT = 5000
"""Up to this size a serial SuperLU is done before PETSc has been imported."""
_UNSTABLE_ERROR = 1e-11
"""A solve with a larger backward error shows that the pivots were unstable."""
_THREADED_ROWS = 1000
"""The factorization of a dense matrix is threaded if it has at least this many rows."""


class Backend(Protocol):
    """What `Factor` needs of a linear solver. All methods are collective.

    The methods mean what those of `Factor` do. `pivot_more` asks for stricter pivoting in the next
    factorization, and returns whether there is any stricter.
    """

    def factorize(self, rows: sp.csr_array, symmetric: bool, inexact: bool = False) -> None: ...
    def precondition(self, rhs: Array) -> Array: ...
    def solve(self, rhs: Array, transposed: bool = False) -> Array: ...
    def pivot_more(self) -> bool: ...
    def inertia(self) -> int | None: ...
    def work(self) -> tuple[float, float]: ...
    def close(self) -> None: ...


class Factor:
    """The factors of the latest matrix. All is collective; the owner must call `close`.

    A serial matrix of up to `small` rows goes to SuperLU, whose inertia cannot always be had.
    """

    def __init__(self, layout: Layout, small: int = SUPERLU_LIMIT) -> None:
        self._layout, self._small = layout, small
        self._backend: Backend | None = None

    def factorize(
        self, rows: sp.csr_array, symmetric: bool | None = None, inexact: bool = False
    ) -> None:
        """Factorize the matrix, or raise `SingularError`.

        Symmetry is tested if it is not given. `inexact` allows cheaper, approximate factors, whose
        solves are not checked.
        """
        self._matrix, self._checked = RowMatrix(self._layout, rows), inexact
        if self._backend is None:
            self._backend = _choose_backend(self._layout, rows, self._small)
        self._symmetric = self._matrix.symmetries()[0] if symmetric is None else symmetric
        self._backend.factorize(rows, self._symmetric, inexact)

    def contraction(self) -> float:
        """Estimate the contraction factor of iterative refinement, from one step of it."""
        rhs = self._layout.gaussian(0, 0, range(1))
        with np.errstate(all="ignore"):
            solution = self.solve(rhs)
            change = self.solve(rhs - self._matrix @ solution)
            change_norm, solution_norm = self._layout.norms(np.hstack([change, solution]))
            return float(change_norm / solution_norm)

    def precondition(self, rhs: Array) -> Array:
        """Apply an approximate inverse that, unlike an iterative solve, is a linear map."""
        assert self._backend is not None
        return self._backend.precondition(rhs)

    def solve(self, rhs: Array) -> Array:
        """Solve for a block of right-hand sides.

        The first solve with new factors is checked. If its backward error is large, the matrix is
        factorized again with stricter pivoting.
        """
        assert self._backend is not None
        solution = self._backend.solve(rhs)
        while not self._checked:
            error = self._backward_error(solution[:, :1], rhs[:, :1])
            if error > _UNSTABLE_ERROR and self._backend.pivot_more():
                self._backend.factorize(self._matrix.rows, self._symmetric)
                solution = self._backend.solve(rhs)
            elif error > 1e-8 * self._layout.size**0.5:  # 1e-8 relative to the Frobenius norm.
                raise SingularError("the factors do not solve the system")
            else:
                self._checked = True
        return solution

    def solve_transposed(self, rhs: Array) -> Array:
        assert self._backend is not None
        return self._backend.solve(rhs, transposed=True)

    def inertia(self) -> int | None:
        """The number of negative eigenvalues of a Hermitian matrix, if it can be had."""
        assert self._backend is not None
        negative = self._backend.inertia()
        if negative is None and self._layout.comm.size == 1:
            return serial_inertia(self._matrix.rows)
        return negative

    def work(self) -> tuple[float, float]:
        """Return the number of entries in the factors, and about how many flops they took."""
        assert self._backend is not None
        return self._backend.work()

    def close(self) -> None:
        if self._backend is not None:
            self._backend.close()

    def _backward_error(self, x: Array, b: Array) -> float:
        """Return ‖Ax − b‖ / (α‖x‖ + ‖b‖), or infinity if x is not finite.

        α is the root mean square of the norms of A's rows.
        """
        layout, matrix = self._layout, self._matrix
        with np.errstate(all="ignore"):
            residual, x_norm, b_norm = layout.norms(np.hstack([matrix @ x - b, x, b]))
            square = total(layout.comm, np.vdot(matrix.rows.data, matrix.rows.data).real)
            error = residual / (np.sqrt(square / layout.size) * x_norm + b_norm + 1e-300)
        return layout.comm.bcast(float(error) if np.isfinite(x_norm + error) else np.inf)


class LU:
    """LAPACK's or SuperLU's factors of a whole matrix."""

    def __init__(self, matrix: Rows) -> None:
        self._real = not np.iscomplexobj(matrix)
        self._sparse: Any = None
        if sp.issparse(matrix) and not _is_dense(matrix):
            self._sparse = stable_factors(matrix)
            self.entries = self._sparse.nnz
            return
        array = dense(matrix)
        getrf, self._getrs = la.get_lapack_funcs(("getrf", "getrs"), (array,))
        with _threads_for(array):
            self._lu, self._pivots, info = getrf(array)
        self.entries = array.size
        if info:
            raise SingularError("the matrix is singular")

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        if self._real and np.iscomplexobj(rhs):
            return self.solve(rhs.real, transposed) + 1j * self.solve(rhs.imag, transposed)
        if self._sparse is not None:
            return self._sparse.solve(rhs, "T" if transposed else "N")
        return self._getrs(self._lu, self._pivots, rhs, int(transposed))[0]

    def inverse(self) -> Array:
        """Return the inverse. The factors must be dense ones."""
        getri = la.get_lapack_funcs("getri", (self._lu,))
        return getri(self._lu, self._pivots, lwork=64 * len(self._lu))[0]

    def log_determinant(self) -> complex:
        """Return a logarithm of the determinant, which itself could overflow."""
        if self._sparse is None:
            pivots = self._lu.diagonal()
            swaps = np.sum(self._pivots != np.arange(len(self._lu)))
        else:
            pivots = self._sparse.U.diagonal()
            swaps = _transpositions(self._sparse.perm_r) + _transpositions(self._sparse.perm_c)
        return complex(np.sum(np.log(pivots.astype(complex))) + 1j * np.pi * swaps)


def serial_inertia(matrix: Rows) -> int | None:
    """Count the negative eigenvalues of a whole Hermitian matrix.

    A sparse one's are those of D in LDLᴴ, by Sylvester's law of inertia. Returns None if rounding
    errors may have changed the count.
    """
    if not sp.issparse(matrix) or _is_dense(matrix):
        values = la.eigvalsh(dense(matrix))
        clear = np.abs(values).min() > 16 * np.finfo(float).eps * np.abs(values).max()
        return int(np.sum(values < 0)) if clear else None
    try:
        # With diagonal pivots alone, U's diagonal is the D of LDLᴴ.
        lu = splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    stable = np.abs(lu.U.data).max() < 1e6 * abs(matrix).max()
    symmetric = np.array_equal(lu.perm_r, lu.perm_c)
    return int(np.sum(lu.U.diagonal().real < 0)) if stable and symmetric else None


class _OnRoot:
    """SciPy's serial solvers, which rank 0 runs for all."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._comm = layout, layout.comm

    def factorize(self, rows: sp.csr_array, symmetric: bool, inexact: bool = False) -> None:
        blocks = unlimited(self._comm).gather(rows)
        self._lu: Any = together(
            self._comm, lambda: None if blocks is None else LU(sp.vstack(blocks, "csr"))
        )

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        blocks = unlimited(self._comm).gather(rhs)
        parts = None
        if blocks is not None:
            solution = self._lu.solve(np.concatenate(blocks), transposed)
            parts = np.split(solution, self._layout.offsets[1:-1])
        return common_type(self._comm, unlimited(self._comm).scatter(parts))

    precondition = solve

    def pivot_more(self) -> bool:
        return False

    def inertia(self) -> None:
        return None

    def work(self) -> tuple[float, float]:
        entries = on_root(self._comm, lambda: float(self._lu.entries))
        return entries, entries**2 / self._layout.size

    def close(self) -> None:
        self._lu = None


def has_mumps(comm: Comm) -> bool:
    """Whether PETSc is there, with MUMPS or with a package that the user chose. Collective."""
    if not start_petsc(comm):
        return False
    from mri.linalg.mumps import AVAILABLE

    return AVAILABLE


def option(comm: Comm, name: str) -> str:
    """Read a PETSc option; it is empty if unset. It starts PETSc only if needed. Collective."""
    if not (comm.allreduce(int(may_have_option(name))) and start_petsc(comm)):
        return ""
    with PETSC_LOCK:
        value = sys.modules["petsc4py.PETSc"].Options().getString(name, "")
    return comm.bcast(value)


def wants_iteration(comm: Comm) -> bool:
    """Whether PETSc's options ask for anything but a direct solve. Collective."""
    preconditioner, method = option(comm, "pc_type"), option(comm, "ksp_type")
    if preconditioner:
        return preconditioner not in ("lu", "cholesky")
    return method not in ("", "preonly", "none")


def wants_inexact(comm: Comm) -> bool | None:
    """Whether PETSc's options ask for inexact solves. None if they do not say. Collective."""
    precision = option(comm, "pc_precision").lower()
    if (
        wants_iteration(comm)
        or precision == "single"
        or option(comm, "mat_mumps_icntl_35").strip("0")  # Block low-rank compression.
    ):
        return True
    return False if precision else None


def _choose_backend(layout: Layout, rows: sp.csr_array, small: int) -> Backend:
    if wants_iteration(layout.comm):
        from mri.linalg.iterative import Iterative

        return Iterative(layout)
    if layout.comm.size == 1 and (layout.size <= small or _is_dense(rows)):
        return _OnRoot(layout)
    if has_mumps(layout.comm):
        from mri.linalg.mumps import Mumps

        return Mumps(layout)
    if layout.comm.size > 1 and layout.comm.rank == 0:
        warnings.warn("PETSc with MUMPS was not found, so rank 0 factorizes alone", stacklevel=2)
    return _OnRoot(layout)


def _threads_for(array: Array) -> AbstractContextManager[None]:
    """Give a large matrix threads. Small ones are too many to pay for resizing the pools."""
    return threads.sized(True) if len(array) >= _THREADED_ROWS else nullcontext()


def _is_dense(matrix: Any) -> bool:
    return matrix.shape[0] <= 100 or matrix.nnz > 0.2 * matrix.shape[0] ** 2


def _transpositions(permutation: Array) -> int:
    """Count the swaps that make up a permutation: its length less its number of cycles."""
    size = len(permutation)
    graph = sp.csr_array((np.ones(size), permutation, np.arange(size + 1)), shape=(size, size))
    return size - connected_components(graph)[0]
