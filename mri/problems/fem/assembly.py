"""DOLFINx's assembly of a form that depends on z, as rows of a SciPy matrix."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse as sp
from ufl.algorithms.check_arities import ArityMismatch

from mri.errors import InputError, SolverError
from mri.linalg.layout import Layout
from mri.linalg.petsc import REAL_BUILD
from mri.linalg.rows import Pattern, RowMatrix, common_type, narrowed, with_values
from mri.parallel import Array, Comm, together, total
from mri.problems.fem import integrals, real
from mri.problems.fem.blocks import Block
from mri.problems.fem.constraints import Constraints
from mri.problems.fem.expressions import replaced
from mri.problems.fem.factors import ONE, Factor
from mri.problems.fem.matrix import FormMatrix
from mri.problems.protocol import require_finite


class Assembly:
    """The matrix of a bilinear form, less the constrained unknowns. All is collective.

    With `hold`, those get a constant on the diagonal.
    """

    def __init__(self, blocks: list[Block], z: Any, constraints: Constraints, hold: bool) -> None:
        self._constraints, self._spaces, self._z = constraints, constraints.spaces, z
        self.layout, self._hold = constraints.layout, hold
        steady, self._rest_blocks = separated(blocks, z)
        self._steady: dict[Factor, FormMatrix] = {}
        for factor, part in steady.items():
            first = next(iter(self._steady.values()), None)
            self._steady[factor] = FormMatrix(part, self._spaces, first)
        forms = [block.form for part in steady.values() for block in part]
        self._inputs = [i for form in forms for i in (*form.constants(), *form.coefficients())]
        self._meshes = [block.form.ufl_domain().ufl_cargo() for block in blocks]
        self._rest = FormMatrix(self._rest_blocks, self._spaces) if self._rest_blocks else None
        self.separable, self.degree = self._rest is None, None
        self._factors = list(dict.fromkeys([ONE, *(Factor(*factor[:2]) for factor in steady)]))
        if self.separable and all(factor.is_monomial for factor in steady):
            self.degree = max(factor.power for factor in self._factors)
            self._factors = list(map(Factor, range(1 + self.degree)))
        self.varying_entries = int(total(self.layout.comm, self._rest.entries)) if self._rest else 0
        """Those of the part that is not separable, on all ranks."""
        self._undivided = None
        if hold or self._rest or list(steady) not in ([], [ONE]):
            whole = [b._replace(form=integrals.undivided(b.form, REAL_BUILD)) for b in blocks]
            self._undivided = self._actions(whole)
        self._checksum: int | None = None
        self._pattern: Pattern | None = None
        self._refresh()

    def rows(self, z: complex) -> sp.csr_array:
        terms = self.terms()
        if self._rest is None:
            return self._combined(self.coefficients(z))
        varying = self.varying(z)
        if self._constraints.periodic:  # Then the pattern depends on what cancels.
            return Pattern([terms[0], varying]).sum([terms[0].data, varying.data])
        self._pattern = self._pattern or Pattern([terms[0], varying])
        return self._pattern.sum([terms[0].data, varying.data])

    def terms(self) -> list[sp.csr_array]:
        """The matrix of each factor; the first is free of z. Unless `separable`, only that one."""
        self._refresh()
        return self._terms

    def coefficients(self, z: complex) -> Array:
        """The values of the factors."""
        with np.errstate(all="ignore"):
            if self.degree is None:
                values = np.array([factor.at(self._z, z) for factor in self._factors])
            else:
                values = np.asarray(z + 0.0) ** np.arange(1 + self.degree)
            require_finite(values * self._size, z)
        return narrowed(values)

    def varying(self, z: complex) -> sp.csr_array:
        """T(z) less the first of the `terms`."""
        if self._rest is None:
            return self._combined(np.append(0, self.coefficients(z)[1:]))
        with z_set_to(z, self._z, self._rest_blocks):
            varying = self._rest.rows()
        together(self.layout.comm, lambda: require_finite(varying.data.sum() + self._size, z))
        varying = self._constraints.reduced(varying)
        if self._undivided is not None and z != 0:  # At 0 most terms that hold z vanish.
            self._compare([(1, self.terms()[0]), (1, varying)], z)
        return varying

    def varying_times(self, z: complex, vector: Array) -> Array:
        """varying(z) @ vector, without the matrix."""
        image = self._times(self._rest_actions, z, vector)
        together(self.layout.comm, lambda: require_finite(image.sum(), z))
        return image

    def _combined(self, coefficients: Array) -> sp.csr_array:
        self._pattern = self._pattern or Pattern(self._terms)
        return self._pattern.combine(coefficients[:, None], [t.data[None] for t in self._terms])

    def _compare_terms(self, parts: dict[Factor, sp.csr_array]) -> None:
        """At a z where they are of like size, so that none hides a fault in another."""
        sizes = total(self.layout.comm, np.array([np.abs(p.data).sum() for p in parts.values()]))
        unit = 0.7 if REAL_BUILD else 0.6 + 0.3j
        if not np.isfinite(sizes).all():  # The search will say so.
            return
        best, least = None, np.inf
        for z in np.outer([unit, -unit], 10.0 ** np.arange(-20, 21)).ravel().tolist():
            values, noisy = (
                np.array([factor.at(self._z, z, REAL_BUILD, noise) for factor in parts])
                for noise in (0, 1e-15)
            )
            with np.errstate(all="ignore"):
                spread = np.ptp(np.log(np.abs(values * sizes)[sizes > 0])) if sizes.any() else 0
                if np.all(np.abs(noisy - values) <= 1e-13 * np.abs(values)) and spread < least:
                    best, least = (z, values), spread
        if (best := self.layout.comm.bcast(best)) is not None:
            self._compare(list(zip(best[1], parts.values(), strict=True)), best[0])

    def _compare(self, parts: list[tuple[complex, sp.csr_array]], z: complex) -> None:
        """Make sure that these multiples add up to the form as DOLFINx assembles it whole."""
        layout, probe = self.layout, self.layout.gaussian(0, 0, range(1))[:, 0]
        gaps, sizes = self._times(self._undivided or [], z, probe), np.zeros(layout.local)
        for factor, part in parts:
            gaps = gaps - factor * (RowMatrix(layout, part) @ probe)
            # Row by row, or a stiff material would hide a term that is lost in a soft one.
            sizes += abs(factor) * with_values(part, np.abs(part.data)).sum(axis=1)
        gaps, sizes = np.abs(gaps[layout.free]), sizes[layout.free]
        noise = 1e-14 * total(layout.comm, sizes.sum()) / layout.dimension
        if wrong := int(total(layout.comm, np.sum(~(gaps <= 1e-11 * sizes + noise)))):
            raise SolverError(
                f"the form's terms with and without z do not add up to the whole in {wrong} rows "
                f"at z = {z}, which is a fault in mri.Form: give mri.solve a function that "
                "assembles the form instead"
            )
        self._undivided = None

    def _times(self, actions: list[tuple[int, Any]], z: complex, vector: Array) -> Array:
        def image(part: Array) -> Array:
            self._spaces.fill(self._operands, part)
            with z_set_to(z, self._z, self._rest_blocks):
                return self._spaces.assemble(actions)

        comm = self.layout.comm
        vector = common_type(comm, narrowed(self._constraints.prolonged(vector)))
        split = REAL_BUILD and np.iscomplexobj(vector)
        whole = image(vector.real) + 1j * image(vector.imag) if split else image(vector)
        return self._constraints.restricted(common_type(comm, narrowed(whole)))

    def _actions(self, blocks: list[Block]) -> list[tuple[int, Any]]:
        return [
            (i, self._spaces.compile(replaced(form, form.arguments()[1], self._operands[j])))
            for (i, j), form in blocks
        ]

    @cached_property
    def _operands(self) -> list[Any]:
        return list(map(dolfinx.fem.Function, self._spaces.all))

    @cached_property
    def _rest_actions(self) -> list[tuple[int, Any]]:
        return self._actions(self._rest_blocks)

    def _refresh(self) -> None:
        """Assemble the terms, unless nothing that they depend on has changed."""
        weights = [Factor(weights=f.weights).at(self._z, 1.0) for f in self._steady]
        checksum = zlib.crc32(np.array([*weights, *self._constraints.phases()], complex))
        for mesh in self._meshes:
            checksum = zlib.crc32(mesh.geometry.x, checksum)
        for item in self._inputs:
            values = item.value if isinstance(item, dolfinx.fem.Constant) else item.x.array
            checksum = zlib.crc32(np.ascontiguousarray(values), checksum)
        comm = self.layout.comm
        if not comm.allreduce(checksum != self._checksum, MPI.LOR):
            return
        self._constraints.check_sides()
        parts = {
            factor: self._constraints.reduced(_thinned(comm, matrix.rows()))
            for factor, matrix in self._steady.items()
        }
        if self._undivided is not None and self._rest is None:
            self._compare_terms(parts)
        sums: dict[Factor, sp.csr_array] = {}
        for (factor, part), weight in zip(parts.items(), weights, strict=True):
            key, part = Factor(*factor[:2]), part * weight if factor.weights else part
            if key in sums:
                part = Pattern([sums[key], part]).sum([sums[key].data, part.data])
            sums[key] = part
        nothing = sp.csr_array((self.layout.local, self.layout.size))
        terms = [sums.get(factor, nothing) for factor in self._factors]
        size = total(comm, float(np.abs(terms[0].data).sum()))
        if self._hold:
            # Any constant keeps these rows regular; one of the matrix's size keeps it scaled.
            terms[0] = _with_diagonal(terms[0], self.layout, size / self.layout.size or 1.0)
        self._size = size + total(comm, float(sum(abs(t.data.sum()) for t in terms[1:])))
        self._terms, self._checksum = terms, checksum
        self._pattern = None


@contextmanager
def z_set_to(point: complex, z: Any, blocks: list[Block]) -> Iterator[None]:
    """For the assembly of these blocks, which are not separable."""
    if REAL_BUILD and point.imag:
        raise InputError(
            "a region off the real axis needs complex z unless z enters the form only through "
            f"scalar factors ({real.obstacle([block.form for block in blocks], z)}); "
            f"{real.REMEDY}, or search an Interval"
        )
    before = z.value.copy()
    z.value = point.real if REAL_BUILD else point
    try:
        yield
    finally:
        z.value = before


def separated(blocks: list[Block], z: Any) -> tuple[dict[Factor, list[Block]], list[Block]]:
    """What each scalar factor multiplies, and what is not separable."""
    forms = [block.form for block in blocks]
    with _objections_explained():
        parts = integrals.separate(forms, z, REAL_BUILD)
    real.require_real([form for part in parts.values() for form in part.values()], forms, z)
    found = {
        factor: [blocks[i]._replace(form=form) for i, form in part.items()]
        for factor, part in parts.items()
    }
    rest = found.pop(None, [])
    return {factor: part for factor, part in found.items() if factor is not None}, rest


@contextmanager
def _objections_explained() -> Iterator[None]:
    """Those that UFL raises when it analyses a form."""
    try:
        yield
    except ArityMismatch as error:
        raise InputError(
            "a term of the form is not linear in its trial and test functions"
            + ("" if REAL_BUILD else ", or does not conjugate the second as ufl.inner does")
        ) from error
    except ValueError as error:
        if "in real expression" not in str(error):
            raise
        raise InputError(f"the form takes an imaginary part, but {real.REMEDY}") from error


def _thinned(comm: Comm, matrix: sp.csr_array) -> sp.csr_array:
    """Without its zeros if they are most of it, as in the mass matrix of a vector space.

    Fewer are kept, as they let an ordering treat a node's unknowns as one.
    """
    if total(comm, 2 * np.count_nonzero(matrix.data) - matrix.nnz) < 0:
        matrix = matrix.copy()
        matrix.eliminate_zeros()
    return matrix


def _with_diagonal(matrix: sp.csr_array, layout: Layout, value: Any) -> sp.csr_array:
    """With that value in the rows that are not free, which are empty."""
    held = np.flatnonzero(~layout.free)
    data = np.insert(matrix.data, matrix.indptr[held], value)
    indices = np.insert(matrix.indices, matrix.indptr[held], held + layout.owned.start)
    added = np.append(0, np.cumsum(~layout.free)).astype(matrix.indptr.dtype)
    return sp.csr_array((data, indices, matrix.indptr + added), matrix.shape)
