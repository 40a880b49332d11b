"""Left eigenvectors, condition numbers and the normalisation of modes, after a search.

If T(λ) is symmetric or Hermitian, its residual shows that y is x or its conjugate. Otherwise a
factorization at λ gives y by one step of inverse iteration, y = T(λ)⁻ᴴx.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr

from mri.check.tolerances import ROUNDED
from mri.errors import InputError, SingularError
from mri.linalg.factor import Factor
from mri.linalg.layout import Layout
from mri.linalg.rows import RowMatrix, common_type, narrowed
from mri.linalg.scaling import balance
from mri.parallel import Array, on_root
from mri.problems.lowrank import Entries, entries
from mri.problems.protocol import Problem
from mri.regions import HalfPlane, Region
from mri.result import Result
from mri.search.piece import EPS, Piece

_SLACK = 30
"""A left residual may be so many times the right one, or what the eigenvalue's error causes."""
_FINEST, _GROWTH, _ENOUGH = 1e-9, 100, 1e-9
"""Differences start at this share of |λ|, where they see all of T's features. The stencil grows
until rounding errors let two orders agree to this accuracy, or it begins to miss a feature."""


class Eigenspace(NamedTuple):
    """One eigenvalue of a result: its columns there, and which of those are distinct."""

    value: complex
    columns: slice
    distinct: Array
    copies: Array
    """For each column, its place among the distinct ones."""


def eigenspaces(result: Result) -> Iterator[Eigenspace]:
    """Collective."""
    values = result.eigenvalues
    cuts = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1), len(values)]
    for first, last in pairwise(cuts if len(values) else []):
        block, copies = result.eigenvectors[:, first:last], np.arange(last - first)
        if result.defective[first]:
            differences = np.abs(block[:, :, None] - block[:, None]).sum(axis=0)
            copies = (result.comm.allreduce(differences) == 0).argmax(axis=0)
        distinct, places = np.unique(copies, return_inverse=True)
        yield Eigenspace(values[first].item(), slice(first, last), first + distinct, places)


def with_left(problem: Problem, result: Result, budget: int | None = None) -> Result:
    """With left eigenvectors and condition numbers; NaN where they cannot be had. Collective."""
    layout, samples = problem.layout, result.samples.tolist()
    own = slice(problem.plain.layout.local)
    left = np.full(result.eigenvectors.shape, np.nan, complex)
    conditions = np.full(len(result.eigenvalues), np.nan)
    room = np.inf if budget is None else budget - result.factorizations + len(samples)
    with closing(Factor(layout)) as factor:

        def factorize(z: complex, rows: sp.csr_array) -> Factor:
            if len(samples) >= room:
                raise SingularError("the budget is spent")
            samples.append(z)
            factor.factorize(rows, symmetric=False)
            return factor

        for space in eigenspaces(result):
            right, error = (
                result.eigenvectors[:, space.distinct],
                result.errors[space.columns.start],
            )
            defective = bool(result.defective[space.columns.start])
            if (
                vectors := _left(
                    problem, result.region, space.value, error, right, defective, factorize
                )
            ) is None:
                continue
            if problem.border:
                vectors = vectors @ np.linalg.inv(layout.qr(vectors[own])[1])
            conditions[space.columns] = np.inf
            if not defective:
                slope = projected_slope(problem, result.region, space.value, vectors, right)
                conditions[space.columns] = 1 / np.linalg.svd(slope, compute_uv=False)[-1]
                if len(slope) > 1:  # Each left vector is then orthogonal to the other T′x.
                    phases = np.where(slope.diagonal(), np.sign(slope.diagonal()), 1)
                    vectors = vectors @ (phases[:, None] * np.linalg.inv(slope)).conj().T
            left[:, space.columns] = (vectors / layout.norms(vectors[own]))[:, space.copies]
    more = len(samples) - len(result.samples)
    return replace(
        result,
        left_eigenvectors=common_type(layout.comm, narrowed(left)),
        conditions=conditions,
        samples=np.array(samples),
        factorizations=result.factorizations + more,
    )


def _left(
    problem: Problem,
    region: Region,
    z: complex,
    error: float,
    right: Array,
    defective: bool,
    factorize: Callable[[complex, sp.csr_array], Factor],
) -> Array | None:
    """Orthonormal left eigenvectors, or None if none pass the check against T."""
    layout, piece = problem.layout, _round(region, z)
    matrix = RowMatrix(layout, sp.csr_array(problem.rows(z)))
    # At λ itself a row of T may vanish.
    beside = sp.csr_array(problem.rows(piece.around(z, 1e-3 * piece.radius, 1)[0]))
    sizes = RowMatrix(layout, abs(matrix.rows) + abs(beside))
    scales = balance(sizes)
    scaled, x = matrix.scaled(*scales), right / scales.right[:, None]
    x = layout.qr(x)[0]
    change = RowMatrix(layout, beside - matrix.rows).scaled(*scales)
    allowed = _SLACK * layout.norms(scaled @ x).max() + ROUNDED
    for guess, holds in zip((right.conj(), right), matrix.symmetries(), strict=True):
        y = layout.qr(guess / scales.left[:, None])[0]
        if holds and layout.comm.bcast(layout.norms(scaled.adjoint(y)).max() <= allowed):
            return guess

    start, extra = _regularised(layout, x) if defective or x.shape[1] > 1 else (x.conj(), 0)

    def iterate(near: complex) -> Array:
        rows = (
            scaled
            if near == z
            else RowMatrix(layout, sp.csr_array(problem.rows(near))).scaled(*scales)
        )
        y = factorize(near, rows.rows + extra).solve_transposed(start).conj()
        if layout.comm.allreduce(int(not np.isfinite(y).all())):
            raise SingularError("the solve overflowed")
        return layout.qr(y / layout.norms(y))[0]

    try:
        near, y = piece.near(z, max(error, 16 * EPS * (abs(z) or piece.radius)), iterate)
    except SingularError:
        return None
    allowed += (
        _SLACK * abs(near - z) / (1e-3 * piece.radius) * layout.norms(change.adjoint(y)).max()
    )
    passes = layout.comm.bcast(layout.norms(scaled.adjoint(y)).max() <= allowed)
    return layout.qr(scales.left[:, None] * y)[0] if passes else None


def _regularised(layout: Layout, right: Array) -> tuple[Array, sp.csr_array]:
    """Unit vectors E, and UEᵀ for a random U, such that (T + UEᵀ)⁻ᵀE has T's left null vectors.

    Inverse iteration would lose those on which rounding has left T least singular.
    """
    whole, count = layout.whole(right), right.shape[1]
    places = on_root(layout.comm, lambda: qr(whole.T, mode="r", pivoting=True)[1][:count])
    units = sp.csr_array((np.ones(count), (places, range(count))), shape=(layout.size, count))
    columns = sp.csr_array(layout.gaussian(0, 13, range(count)))
    return units[layout.owned].toarray(), sp.csr_array(columns @ units.T)


def projected_slope(
    problem: Problem, region: Region, z: complex, left: Array, right: Array
) -> Array:
    """leftᴴ T′(z) right. Collective."""
    layout = problem.layout
    if terms := problem.terms:
        small = np.array([layout.inner(left, RowMatrix(layout, term) @ right) for term in terms])
        if problem.degree is not None:
            powers = np.arange(1, len(terms))
            return np.tensordot(powers * z ** (powers - 1), small[1:], 1)
        sizes = np.linalg.norm(small, axis=(1, 2))
        slopes = on_root(layout.comm, lambda: _slope(problem.coefficients, region, z, sizes))
        return np.tensordot(slopes, small, 1)
    rest = problem.separated().rest
    here = sp.csr_array(rest(z))

    def projected(point: complex) -> Array:
        # Subtracting first keeps the rounding errors of a stiff part out of the product.
        image = RowMatrix(layout, sp.csr_array(rest(point)) - here) @ right
        return layout.comm.bcast(layout.inner(left, image))

    # A step that is lost in the rounding of most entries would show a smooth part of T′ alone.
    sizes = RowMatrix(layout, abs(here)) @ np.abs(right)
    rounding = layout.comm.bcast(EPS * np.linalg.norm(layout.norms(np.abs(left) * sizes)))
    return _slope(projected, region, z, 1.0, rounding)


def _slope(
    function: Callable[[complex], Array],
    region: Region,
    z: complex,
    weights: Any,
    rounding: float = 0.0,
) -> Array:
    """The derivative of a polynomial through values in the region, on the best of some stencils.

    `rounding` is the error of the function's values, beyond that which the rounding of z causes.
    """
    piece, here = _round(region, z), function(z)
    best, least = 0 * here, np.inf
    steps = _FINEST * max(abs(z), EPS * piece.radius) * float(_GROWTH) ** np.arange(16)
    for step in np.unique(np.minimum(steps, piece.radius / 10)).tolist():
        points = np.array(piece.around(z, step, 6))
        x = (points - z) / step
        try:
            changes = np.array([function(point) - here for point in points.tolist()])
        except SingularError:
            changes = np.full((len(x), *here.shape), np.nan)
        with np.errstate(all="ignore"):
            quotients = (changes.T / x).T.reshape(len(x), -1)
            fine, coarse = (
                np.linalg.solve(np.vander(x[:n]), quotients[:n])[-1].reshape(here.shape) / step
                for n in (len(x), len(x) - 1)
            )
            doubt = np.linalg.norm(weights * (fine - coarse)) / np.linalg.norm(weights * fine)
            doubt = max(doubt, rounding / step / np.linalg.norm(weights * fine))
            size = max(np.linalg.norm(weights * fine), np.linalg.norm(weights * best))
            shift = np.linalg.norm(weights * (fine - best)) / size
        if shift > _GROWTH * least:
            break
        if doubt < least:
            best, least = fine, max(doubt, EPS * abs(z) / step)
        if least <= _ENOUGH:
            break
    return best


def _round(region: Region, z: complex) -> Piece:
    """A bounded part of the region that has z."""
    if isinstance(region, HalfPlane):
        region = region.within(2 * abs(z - region.point) or 1.0)
    return Piece.whole(region)


def constant_matrix(problem: Problem, matrix: Any, name: str) -> Entries:
    """A user's matrix or bilinear form, on the problem's `plain` unknowns. Collective."""
    if _is_form(matrix):
        return Entries.of(problem.plain.assemble(matrix))
    return entries(matrix, problem.plain, name)


def _is_form(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return any(map(_is_form, item))
    return type(item).__module__.startswith("ufl")


def inner_product(problem: Problem, inner: Any) -> Callable[[Array], Array]:
    """Multiplies by `solve`'s argument of that name. Collective."""
    layout, matrix = problem.plain.layout, constant_matrix(problem, inner, "inner")
    probes = layout.gaussian(0, 0, range(2))
    gramian = layout.inner(probes, matrix.times(layout, probes))
    hermitian = RowMatrix(layout, matrix.rows).symmetries()[1]
    hermitian &= np.abs(gramian - gramian.conj().T).max() <= 1e-10 * np.abs(gramian).max()
    if not layout.comm.bcast(hermitian and gramian[0, 0].real > 0):
        raise InputError("inner must be a Hermitian positive matrix, such as a mass matrix")
    return partial(matrix.times, layout)


def normalised(problem: Problem, result: Result, inner: Callable[[Array], Array]) -> Result | None:
    """With orthonormal eigenspaces in this inner product. None if it is not positive on them."""

    def gramian_of(block: Array) -> Array:
        own = block[: problem.plain.layout.local]
        return layout.inner(own, inner(own))

    layout, residuals = problem.layout, result.residuals.copy()
    right, left = result.eigenvectors.copy(), result.left_eigenvectors
    for space in eigenspaces(result):
        block = right[:, space.distinct]
        gramian = gramian_of(block)
        values, turn = on_root(layout.comm, lambda: np.linalg.eigh(gramian))  # noqa: B023
        if not values[0] > 0:
            return None
        mix = (turn / np.sqrt(values) @ turn.conj().T)[:, space.copies]
        right = right.astype(np.result_type(right, mix), copy=False)
        right[:, space.columns] = block = block @ mix
        residuals[space.columns] = result.residuals[space.distinct] @ np.abs(mix)
        if len(mix) > 1 and problem.has_matrix:
            matrix = RowMatrix(layout, sp.csr_array(problem.rows(space.value)))
            residuals[space.columns] = layout.norms(matrix @ block)
        if left is not None:
            left = left.astype(np.result_type(left, mix))
            vectors = left[:, space.distinct] @ np.linalg.inv(mix[:, : len(mix)]).conj().T
            squares = gramian_of(vectors).diagonal().real
            left[:, space.columns] = (vectors / np.sqrt(squares))[:, space.copies]
    return replace(result, eigenvectors=right, left_eigenvectors=left, residuals=residuals)
