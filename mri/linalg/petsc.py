"""What the solvers that go through PETSc share: its matrices, its scalars and its options."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from mri.linalg.layout import Layout
from mri.linalg.rows import Pattern, same_pattern, with_values
from mri.parallel import Array
from mri.startup import PETSC_LOCK

REAL_BUILD = not np.issubdtype(PETSc.ScalarType, np.complexfloating)


class System:
    """Holds one matrix at a time as a PETSc matrix. All is collective; the owner must `close` it.

    On a real PETSc build a complex system is solved in an equivalent real form of twice the size
    (Day and Heroux, SIAM J. Sci. Comput. 23, 2001).
    """

    def __init__(self, layout: Layout) -> None:
        self._comm = layout.comm if layout.comm.size > 1 else MPI.COMM_SELF
        self._first = layout.owned.start
        self._matrix: Any = None
        self._analysed = sp.csr_array((0, 0))
        self._symmetric = self._complex = False

    @property
    def _doubled(self) -> bool:
        return REAL_BUILD and self._complex

    def close(self) -> None:
        if self._matrix is not None:
            self._matrix.destroy()
        self._matrix = None

    def _load(self, rows: sp.csr_array, symmetric: bool) -> bool:
        """Copy a matrix to PETSc. Returns whether its pattern is new; if so, `close` was called."""
        self._complex = np.iscomplexobj(rows)
        if symmetric and self._comm.size > 1:
            rows = _with_diagonal(rows, self._first)
        rows = _real_form(rows) if self._doubled else rows
        csr = (
            rows.indptr.astype(PETSc.IntType, copy=False),
            rows.indices.astype(PETSc.IntType, copy=False),
            rows.data.astype(PETSc.ScalarType, copy=False),
        )
        reusable = self._matrix is not None and symmetric == self._symmetric
        if self._comm.allreduce(reusable and same_pattern(rows, self._analysed), MPI.LAND):
            self._matrix.setValuesCSR(*csr)
            self._matrix.assemble()
            return False
        self.close()
        self._analysed, self._symmetric = rows, symmetric
        self._matrix = PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=csr, comm=self._comm)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        return True

    def _in_scalars(self, solve: Callable[[Array], Array], rhs: Array) -> Array:
        """Apply a solver that takes PETSc's scalars to columns of any type."""
        if self._doubled:
            solution = solve(np.stack([rhs.real, rhs.imag], axis=1).reshape(-1, rhs.shape[1]))
            return solution[0::2] - 1j * solution[1::2]
        if REAL_BUILD and np.iscomplexobj(rhs):
            # The matrix is real, so real and imaginary parts are solved for as separate columns.
            parts = np.ascontiguousarray(rhs).view(float)
            return np.ascontiguousarray(solve(parts)).view(complex)
        solution = solve(rhs)
        return solution if self._complex or np.iscomplexobj(rhs) else solution.real


def cause(error: Any) -> str:
    """What PETSc says of an error, without its stack of calls."""
    return str(error).splitlines()[-1].removeprefix(f"[{MPI.COMM_WORLD.rank}] ").strip()


@contextmanager
def overridden(**values: float | str | None) -> Iterator[None]:
    """Set PETSc options within the block, even over the user's. Values of None are skipped."""
    options = PETSc.Options()
    with PETSC_LOCK, ExitStack() as stack:
        for name, value in values.items():
            if value is None:
                continue
            if before := options.getString(name, ""):
                stack.callback(options.setValue, name, before)
            else:
                stack.callback(options.delValue, name)
            options[name] = value
        yield


def _with_diagonal(rows: sp.csr_array, first: int) -> sp.csr_array:
    """Store every diagonal entry, even a zero. The rows start at the global row `first`.

    To extract the upper triangle of a distributed matrix, PETSc takes each row from its diagonal
    entry on, and drops the row if that entry is absent.
    """
    if with_values(rows, np.ones(rows.nnz, dtype=bool)).diagonal(first).all():
        return rows
    return Pattern([rows, sp.eye_array(*rows.shape, k=first, format="csr")]).sum([rows.data])


def _real_form(rows: sp.csr_array) -> sp.csr_array:
    """Replace each a + ib by [[a, b], [b, -a]], which acts on (Re x, -Im x) and keeps symmetry."""
    real, imag = rows.data.real, rows.data.imag
    blocks = np.stack([real, imag, imag, -real], axis=1).reshape(-1, 2, 2)
    shape = (2 * rows.shape[0], 2 * rows.shape[1])
    if not len(blocks):
        return sp.csr_array(shape)
    return sp.bsr_array((blocks, rows.indices, rows.indptr), shape=shape).tocsr()
