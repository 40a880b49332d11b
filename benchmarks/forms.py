"""Finite-element models that are polynomial in z, and how each side solves one.

Both sides start from UFL forms whose kernels are compiled and loaded. The clock includes the making
of the `mri.Form`, since that builds the sparsity patterns and assembles.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import dolfinx.fem.petsc
import numpy as np
from dolfinx import default_scalar_type, fem, mesh

import mri
from benchmarks import slepc
from benchmarks.runs import Answer, Run, combination, ours, theirs


class Model(NamedTuple):
    terms: dict[int, Any]
    """The form that each power of z multiplies. The first has every entry of the others."""
    bcs: list[Any]
    region: mri.Region
    tuned: slepc.Settings


def fixed(space: Any, where: Callable[[Any], Any] | None = None) -> list[Any]:
    """Zero on the part of the boundary that `where` marks, or on all of it."""
    dimension = space.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(
        space.mesh, dimension, where or (lambda x: np.full(x.shape[1], True))
    )
    dofs = fem.locate_dofs_topological(space, dimension, facets)
    return [fem.dirichletbc(fem.Function(space), dofs)]


def prepare(side: str, model: Model) -> Run:
    if side == "mri":
        space = model.terms[0].arguments()[0].ufl_function_space()
        z = fem.Constant(space.mesh, default_scalar_type(1))
        a = sum(z**power * term if power else term for power, term in model.terms.items())
        mri.Form(a, z, model.bcs)  # Compiles the kernels.
        return lambda: ours(mri.Form(a, z, model.bcs), model.region)
    compiled = [mri.compile_form(term) for term in model.terms.values()]
    return lambda: _rival(model, compiled)


def _rival(model: Model, compiled: list[Any]) -> Answer:
    matrices = _assemble(compiled, model.bcs)
    powers = list(model.terms)
    if len(powers) == 2:
        # Zero on the Dirichlet rows, so that their infinite eigenvalues never enter.
        start = matrices[0].createVecRight()
        start.array[:] = np.random.default_rng(0).standard_normal(start.local_size)
        for bc in model.bcs:
            start.array[bc.dof_indices()[0]] = 0
        matrices[1].scale(-1)
        values, vectors, counts = slepc.krylov_schur(matrices[0], matrices[1], model.tuned, start)
        values, signs = [value ** (1 / powers[1]) for value in values], [1, -1]
    else:
        values, vectors, counts = slepc.quadratic(matrices, model.tuned)
        signs = [1, 1, 1]
    return theirs(
        (values, vectors, counts),
        model.region,
        lambda z, w: combination(
            matrices, [sign * z**power for sign, power in zip(signs, powers, strict=True)], w
        ),
    )


def _assemble(compiled: list[Any], bcs: list[Any]) -> list[Any]:
    first = dolfinx.fem.petsc.assemble_matrix(compiled[0], bcs=bcs)
    first.assemble()
    matrices = [first]
    for form in compiled[1:]:
        matrix = first.duplicate()
        dolfinx.fem.petsc.assemble_matrix(matrix, form, bcs=bcs, diag=0.0)
        matrix.assemble()
        matrices.append(matrix)
    return matrices
