"""What the search asks of a problem, and the checks on what users' code returns."""

import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from mri.errors import InputError, NotFiniteError
from mri.linalg.layout import Layout
from mri.linalg.rows import Rows, narrowed
from mri.parallel import SERIAL, Array, Comm, together

T = TypeVar("T")


class Separated(NamedTuple):
    """T(z) as a part that is known to be free of z, if there is one, and the rest.

    `times`, if given, is quicker than `rest` for one product. All is collective.
    """

    fixed: sp.csr_array | None
    rest: Callable[[complex], Rows]
    times: Callable[[complex, Array], Array] | None = None


class Problem:
    """All that the search knows of a problem. A new kind sets `layout`, and defines `rows`.

    The rest has defaults, and tells the search of structure that saves it work.
    """

    layout: Layout
    has_matrix = True
    """If not, `solve` takes the place of `rows`; `applies` says whether there is an `apply`."""
    applies = False
    terms: Sequence[sp.csr_array] | None = None
    """This rank's rows of the A_k, if T(z) = Σ `coefficients(z)[k]` A_k."""
    degree: int | None = None
    """Set if those coefficients are 1, z, z², …"""
    single = False
    """Whether T's values come in single precision."""
    border = 0
    """How many of the last rank's unknowns stand for a low-rank part. Their ids are negative."""

    @property
    def plain(self) -> "Problem":
        """What has the layout without the border, and the boundary conditions."""
        return self

    def phases(self) -> tuple[complex, ...]:
        """Those of its periodic conditions, as they are now."""
        return ()

    def constrained(self, rows: sp.csr_array) -> sp.csr_array:
        """Another matrix under the boundary conditions. Collective."""
        return rows

    def restricted(self, block: Array, adjoint: bool = False) -> Array:
        """U of a matrix UVᴴ under those conditions; or with `adjoint`, V. Collective."""
        return block

    def rows(self, z: complex) -> Rows:
        """This rank's rows of T(z), finite and of one type on all ranks. Collective."""
        raise NotImplementedError

    def coefficients(self, z: complex) -> Array:
        raise NotImplementedError

    def separated(self) -> Separated:
        return Separated(None, self.rows)

    def assemble(self, form: Any) -> sp.csr_array:
        """This rank's rows of another bilinear form on T's space."""
        raise InputError("a UFL form can stand for a matrix only if the problem is a mri.Form")

    def linear(self, form: Any) -> tuple[Callable[[complex], Array], bool]:
        """Gives a linear form's vector at z, before `restricted`; and whether z changes it."""
        raise InputError("a UFL form can stand for a vector only if the problem is a mri.Form")

    def is_blocked(self, forms: Sequence[Any]) -> bool:
        """Whether these are the blocks of one linear form, with one for each of T's spaces."""
        return False

    def derivative(self, constant: Any) -> Callable[[complex], Rows] | None:
        """Gives the `plain` rows of T's derivative with respect to a constant, if T has that."""
        raise InputError("a Constant can stand for ∂T/∂p only if the problem is a mri.Form")

    def solve(self, z: complex, rhs: Array) -> Array:
        """T(z)⁻¹ rhs. Collective."""
        raise NotImplementedError

    def apply(self, z: complex, x: Array) -> Array:
        """T(z) x. Collective."""
        raise NotImplementedError


def refuse_bare_matrix(problem: Any) -> None:
    """Raise `InputError` if a matrix, or a sequence of matrices, was given as the problem."""
    first = problem[0] if isinstance(problem, list | tuple) and problem else problem
    if hasattr(first, "shape") or is_petsc(first) or isinstance(first, list):
        raise InputError(
            "a matrix does not say how T depends on z: for Ax = λx give mri.Polynomial([A, -I]), "
            "where I is the identity matrix, and for Kx = λMx give mri.Polynomial([K, -M])"
        )


def call(function: Callable[[complex], T], z: complex) -> T:
    """Call users' code, where a pole shows as a division by zero."""
    try:
        with np.errstate(all="ignore"):
            return function(z)
    except (ZeroDivisionError, OverflowError, FloatingPointError) as error:
        raise NotFiniteError(f"T(z) is not finite at z = {z} ({error})") from error
    except Exception as error:
        error.add_note(f"while evaluating the problem at z = {z}")
        raise


def require_finite(values: Array, z: complex) -> None:
    if not np.isfinite(values).all():
        raise NotFiniteError(f"T(z) holds NaN or infinity at z = {z}")


def is_petsc(matrix: Any) -> bool:
    petsc = sys.modules.get("petsc4py.PETSc")
    return petsc is not None and isinstance(matrix, petsc.Mat)


def layout_of(matrix: Any, comm: Comm | None, name: str) -> Layout:
    """That of a PETSc matrix or of each rank's rows, or else even blocks. Collective."""
    if is_petsc(matrix):
        from mpi4py import MPI

        own = matrix.getComm().tompi4py()
        if own.size == 1:
            comm = SERIAL
        elif own.Compare(MPI.COMM_WORLD) in (MPI.IDENT, MPI.CONGRUENT):
            comm = MPI.COMM_WORLD
        elif comm is None:
            comm = own.Dup()  # PETSc frees its own with the matrix.
        shape, local = matrix.getSize(), matrix.getLocalSize()[0]
    else:
        comm = SERIAL if comm is None else comm
        shape = together(comm, lambda: _as_array(matrix, name).shape)
        local = (shape[0] + comm.size - 1 - comm.rank) // comm.size
        if comm.allreduce(shape[0]) == shape[1]:
            shape, local = (shape[1], shape[1]), shape[0]
    if shape[0] != shape[1] or shape[0] == 0:
        rows = sp.issparse(matrix) and comm is SERIAL and 0 < shape[0] < shape[1]
        hint = "; if these are one rank's rows, pass comm" if rows else ""
        raise InputError(f"{name} must be square and not empty, but has shape {shape}{hint}")
    return Layout.of(comm, local)


def local_rows(matrix: Any, layout: Layout, name: str) -> Rows:
    """This rank's rows in double precision, real if no entry has an imaginary part."""
    petsc = is_petsc(matrix)
    if not petsc:
        matrix = _as_array(matrix, name)
    shape = matrix.getSize() if petsc else matrix.shape
    if not petsc and shape == (layout.local, layout.size) != (layout.size, layout.size):
        owned = slice(None)
    elif shape == (layout.size, layout.size):
        owned = layout.owned
    else:
        raise InputError(f"{name} has shape {shape}, but {(layout.size,) * 2} was expected")
    if petsc:
        rows = petsc_rows(matrix, name)
        if rows.shape[0] != layout.local:
            raise InputError(f"{name} is not spread over the ranks as the first matrix was")
    elif sp.issparse(matrix):
        rows = narrowed(sp.csr_array(matrix))
        rows = rows.copy() if len(rows.indptr) == layout.local + 1 else rows[owned]
        rows.sum_duplicates()
    else:
        rows = matrix[owned]
    return narrowed(rows)


def petsc_rows(matrix: Any, name: str) -> sp.csr_array:
    if not matrix.isAssembled():
        raise InputError(f"{name} is a PETSc matrix that is not assembled: call its assemble()")
    if matrix.getType() in ("python", "shell"):
        raise InputError(f"{name} is matrix-free: give mri.Solver a function that solves with it")
    plain = matrix.getType() in ("seqaij", "mpiaij")
    aij = matrix if plain else matrix.convert("aij", type(matrix)())
    indptr, indices, data = aij.getValuesCSR()
    if not plain:
        aij.destroy()
    return sp.csr_array((data, indices, indptr), shape=(len(indptr) - 1, matrix.getSize()[1]))


def as_complex(value: Any) -> Array | None:
    """As an array of numbers whatever `complex` accepts, such as mpmath's and SymPy's; or None."""
    try:
        array = np.asarray(value.tolist() if hasattr(value, "rows") else value)
    except ValueError:
        return None
    if array.dtype.kind == "O" and not any(isinstance(item, str | bytes) for item in array.flat):
        with suppress(TypeError, ValueError):
            return narrowed(np.reshape([_number(item) for item in array.flat], array.shape))
    return array if array.dtype.kind in "biufc" else None


def _number(item: Any) -> complex:
    try:
        return complex(item)
    except OverflowError:
        return complex(np.inf)


def _as_array(matrix: Any, name: str) -> Rows:
    if hasattr(matrix, "matvec"):
        raise InputError(
            f"{name} is a LinearOperator, which cannot be factorized: give mri.Solver a function "
            "that solves with it"
        )
    array: Any = matrix if sp.issparse(matrix) else as_complex(matrix)
    if array is None:
        raise InputError(
            f"{name} must be a NumPy, SciPy-sparse or PETSc matrix of numbers, "
            f"not {type(matrix).__name__}"
        )
    if array.shape in ((), (1,)):
        return array.reshape(1, 1)
    if array.ndim != 2:
        raise InputError(f"{name} must be a square matrix, but has shape {array.shape}")
    return array
