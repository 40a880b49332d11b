"""A problem given as a UFL form."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from mri.errors import InputError, SingularError, SolverError
from mri.linalg.factor import Factor
from mri.linalg.rows import RowMatrix, masked
from mri.parallel import Array, Comm
from mri.problems.fem.version import require_dolfinx
from mri.problems.protocol import Problem, Separated
from mri.problems.summand import Summand

if TYPE_CHECKING:
    from mri.result import Result

_WORTH_COMPILING = 100_000
"""With more entries than this that depend on z, a form's action is compiled as well."""


class Form(Problem, Summand):
    """T(z) as the matrix of a bilinear UFL form. Collective, as are all its methods.

    Vectors are NumPy arrays of the rows that this rank owns, Dirichlet rows included.

    Parameters
    ----------
    a
        The form, not compiled. It may be on a `ufl.MixedFunctionSpace`, or be rows of blocks
        with None for a zero. What scalar factors multiply is assembled once, and again only if a
        constant or function in it, or the mesh, has changed.
    z
        The scalar `dolfinx.fem.Constant` in `a` that stands for the eigenvalue.
    bcs
        Dirichlet conditions. Their values are ignored, since a mode is zero there.
    entity_maps
        Those of the submeshes in `a`, as for `dolfinx.fem.form`.
    periodic
        A `Periodic` for each pair of opposite sides.

    Examples
    --------
    >>> from mpi4py import MPI
    >>> import ufl
    >>> from dolfinx import default_scalar_type, fem, mesh
    >>> line = mesh.create_unit_interval(MPI.COMM_WORLD, 20)
    >>> V, k = fem.functionspace(line, ("P", 2)), fem.Constant(line, default_scalar_type(1))
    >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    >>> a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - k**2 * ufl.inner(u, v)) * ufl.dx
    >>> mri.solve(mri.Form(a, k), mri.Interval(1, 7)).eigenvalues.round(3)
    array([3.142, 6.283])
    """

    def __init__(
        self,
        a: Any,
        z: Any,
        bcs: Sequence[Any] | None = None,
        *,
        entity_maps: Sequence[Any] | None = None,
        periodic: Sequence[Any] | None = None,
    ) -> None:
        require_dolfinx()
        from mri.problems.fem.model import Model

        self._model = Model(a, z, _listed(bcs), _listed(entity_maps), _listed(periodic))
        self._assembly = self._model.assembly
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
        return self._model.vector(form)

    def function(self, vector: Array) -> Any:
        """A vector as a `dolfinx.fem.Function`; for blocks, a tuple with one for each space."""
        return self._model.function(vector)

    def functions(self, result: "Result") -> list[Any]:
        """The eigenvectors of a result as `dolfinx.fem.Function`s."""
        return [self._model.function(vector, result.phases) for vector in result.eigenvectors.T]

    def write(self, result: "Result", path: str | Path) -> None:
        """Write the modes of a result for ParaView, at their full degree and with the eigenvalues.

        Parameters
        ----------
        result
            What `solve` returned for this form.
        path
            A .vtu file gets the arrays mode_001, mode_002, … A .pvd file gets a time step for
            each mode, and a folder of the same name for their files.
        """
        from mri.problems.fem.modes import Modes

        Modes(self._model, result).write(Path(path))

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
        return self._assembly.terms() if self._assembly.separable else None

    def coefficients(self, z: complex) -> Array:
        """For the search."""
        return self._assembly.coefficients(z)

    def assemble(self, form: Any) -> sp.csr_array:
        """For the search."""
        return self._model.matrix(form)

    def constrained(self, rows: sp.csr_array) -> sp.csr_array:
        """For the search."""
        return self._model.constraints.reduced(masked(self._model.constraints.spaces.layout, rows))

    def restricted(self, block: Array, adjoint: bool = False) -> Array:
        """For the search."""
        return self._model.factor(block, adjoint)

    def linear(self, form: Any) -> tuple[Callable[[complex], Array], bool]:
        """For `mri.response`."""
        return self._model.linear(form)

    def is_blocked(self, forms: Sequence[Any]) -> bool:
        """For `mri.response`."""
        return self._model.is_blocked(forms)

    def phases(self) -> tuple[complex, ...]:
        """For the search."""
        return self._model.constraints.phases()

    def derivative(self, constant: Any) -> Callable[[complex], sp.csr_array] | None:
        """For `mri.sensitivity`."""
        return self._model.derivative(constant)

    def change(self, form: Any, added: Sequence["Form"]) -> Callable[[complex], sp.csr_array]:
        """For `mri.sensitivity`."""
        from mri.problems.fem.changes import matrix_of

        return matrix_of(form, [problem._model for problem in (self, *added)])

    def gradient(self, change: Any, added: Sequence["Form"]) -> Callable[..., Array] | None:
        """For `mri.sensitivity`."""
        from mri.problems.fem.changes import gradient_of

        return gradient_of(change, [problem._model for problem in (self, *added)])

    def separated(self) -> Separated:
        """For the search."""
        parts = self._assembly
        large = parts.varying_entries > _WORTH_COMPILING
        return Separated(parts.terms()[0], parts.varying, parts.varying_times if large else None)


def _listed(items: Any) -> Sequence[Any]:
    return items if isinstance(items, Sequence) else [items] if items else []
