"""A problem given as a UFL form."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from mri.errors import InputError, SingularError, SolverError
from mri.linalg.factor import Factor
from mri.linalg.rows import RowMatrix
from mri.parallel import Array, Comm
from mri.problems.protocol import Problem, Separated

if TYPE_CHECKING:
    from mri.result import Result

_WORTH_COMPILING = 100_000
"""With more entries than this that depend on z, a form's action is compiled as well."""


class Form(Problem):
    """T(z) as the matrix of a bilinear UFL form. Collective, as are all its methods.

    Vectors are NumPy arrays of the rows that this rank owns, Dirichlet rows included.

    Parameters
    ----------
    a
        The form, not compiled. Its summands free of z, and the coefficients of a polynomial in z,
        are assembled once, and again only if a constant or function in them, or the mesh, has
        changed.
    z
        The scalar `dolfinx.fem.Constant` in `a` that stands for the eigenvalue.
    bcs
        Dirichlet conditions. Their values are ignored, since a mode is zero there.
    """

    def __init__(self, a: Any, z: Any, bcs: Sequence[Any] | None = None) -> None:
        from mri.problems.fem.assembly import Assembly

        self._assembly = Assembly(a, z, bcs if isinstance(bcs, Sequence) else [bcs] if bcs else [])
        self.layout, self.degree = self._assembly.layout, self._assembly.degree
        self._factor = Factor(self.layout)
        self._factored: Array | None = None
        self.factorizations = 0
        """How many factorizations `solve` and `inertia` have made."""

    @property
    def comm(self) -> Comm:
        return self.layout.comm

    @property
    def unknowns(self) -> int:
        return self.layout.size

    def rows(self, z: complex) -> sp.csr_array:
        """This rank's rows of T(z), with global column indices."""
        return self._assembly.rows(z)

    def vector(self, form: Any) -> Array:
        """A linear UFL form as a right-hand side, zero on the Dirichlet rows."""
        return self._assembly.vector(form)

    def function(self, vector: Array) -> Any:
        """A vector as a `dolfinx.fem.Function`."""
        return self._assembly.function(vector)

    def functions(self, result: "Result") -> list[Any]:
        """The eigenvectors of a result as `dolfinx.fem.Function`s."""
        return [self.function(vector) for vector in result.eigenvectors.T]

    def apply(self, z: complex, x: Array) -> Array:
        """T(z) x."""
        return RowMatrix(self.layout, self.rows(z)) @ x

    def solve(self, z: complex, rhs: Array) -> Array:
        """T(z)⁻¹ rhs, for a vector or a block of columns."""
        rows = self.rows(z)
        try:
            if self.comm.allreduce(int(not np.array_equal(rows.data, self._factored))):  # type: ignore[arg-type]
                self._factored = None
                self.factorizations += 1
                self._factor.factorize(rows)
            solution = self._factor.solve(rhs if rhs.ndim == 2 else rhs[:, None])
        except SingularError as error:
            raise SingularError(f"T(z) is singular at z = {z}") from error
        self._factored = rows.data
        return solution.reshape(rhs.shape)

    def inertia(self, z: float) -> int:
        """The number of negative eigenvalues of a Hermitian T(z)."""
        if not RowMatrix(self.layout, self.rows(z)).symmetries()[1]:
            raise InputError(f"T(z) is not Hermitian at z = {z}, so it has no inertia")
        self.solve(z, self.layout.gaussian(0, 0, range(1)))
        negative = self._factor.inertia()
        if negative is None:
            raise SolverError("in parallel only MUMPS with real scalars gives the inertia")
        return negative

    @property
    def terms(self) -> list[sp.csr_array] | None:  # type: ignore[override]
        """For the search."""
        return None if self.degree is None else self._assembly.terms()

    def coefficients(self, z: complex) -> Array:
        """For the search."""
        return self._assembly.coefficients(z)

    def assemble(self, form: Any) -> sp.csr_array:
        """For the search."""
        return self._assembly.matrix(form)

    def derivative(self, constant: Any) -> Callable[[complex], sp.csr_array]:
        """For `mri.sensitivity`."""
        return self._assembly.derivative(constant)

    def separated(self) -> Separated:
        """For the search."""
        parts = self._assembly
        large = (parts.varying_entries or 0) > _WORTH_COMPILING
        return Separated(parts.terms()[0], parts.varying, parts.varying_times if large else None)
