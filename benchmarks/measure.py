"""One measurement in a process of its own: `python -m benchmarks.measure CASE SIDE`.

The clock runs from the compiled problem to pairs that have been checked against T.
"""

import json
import os
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

import mri
from benchmarks import cavity, slepc
from helmholtz_resonator import Resonator
from tests import gallery

AMF, METIS, AUTOMATIC = 2, 5, 7


class Case(NamedTuple):
    """`rivals` has SLEPc's runs: with well-known settings, and the best that a search found."""

    problem: Any
    region: mri.Region
    options: dict[str, Any]
    apply: Callable[[complex, Any], Any]
    rivals: dict[str, Callable[[], slepc.Pairs]]


def resonator(mesh_size: float = 0.0405) -> Case:
    form = Resonator(mesh_size=mesh_size).problem

    def rival(*settings: Any) -> Callable[[], slepc.Pairs]:
        return lambda: slepc.interpolation(lambda z: _petsc(form.rows(z)), 1, 3, *settings)

    rivals = {
        "slepc": rival(16, 20, 130, 1e-9, AUTOMATIC),
        "slepc-tuned": rival(12, 20, 60, 1e-9, AMF),
    }
    return Case(
        form, mri.Interval(1, 3), {"count": "inertia"}, lambda z, w: form.apply(z.real, w), rivals
    )


def gun() -> Case:
    split = gallery.gun_split(Path(os.environ["MRI_REFERENCE_DATA"]) / "gun.mat")
    matrices = [_petsc(sp.csr_array(m)) for m in split.matrices]
    rivals = {
        "slepc": lambda: slepc.nleigs_gun(matrices, 24, 48, 1e-10, AUTOMATIC),
        "slepc-tuned": lambda: slepc.nleigs_gun(matrices, 21, 80, 1e-8, METIS),
    }
    return _split_case(split, gallery.REGIONS["gun"], rivals)


def damped_cavity() -> Case:
    forms = [mri.compile_form(a) for a in cavity.parts(MPI.COMM_WORLD)]
    assembled = [dolfinx.fem.petsc.assemble_matrix(form) for form in forms]
    for matrix in assembled:
        matrix.assemble()
    # Copies, since the mesh takes these matrices' communicator with it.
    copies = [sp.csr_array(m.getValuesCSR()[::-1], shape=m.size) for m in assembled]
    matrices = [_petsc(copy) for copy in copies]
    region = slepc.rectangle(*cavity.REGION.bounds())
    rivals = {
        "slepc": lambda: slepc.toar(matrices, 5.9 + 0.5j, 24, 48, 1e-10, AUTOMATIC),
        "slepc-tuned": lambda: slepc.toar(matrices, *cavity.TUNED, METIS, region),
    }
    return _split_case(mri.Polynomial(copies), cavity.REGION, rivals)


CASES = {
    "resonator": resonator,
    "gun": gun,
    "cavity": damped_cavity,
    "large": lambda: resonator(0.0128),
}


def _split_case(split: mri.Split, region: mri.Region, rivals: dict[str, Any]) -> Case:
    def apply(z: complex, w: Any) -> Any:
        return sum(f * (m @ w) for f, m in zip(split.coefficients(z), split.matrices, strict=True))

    return Case(split, region, {}, apply, rivals)


def _petsc(rows: sp.csr_array) -> Any:
    csr = rows.indptr, rows.indices, rows.data.astype(PETSc.ScalarType)
    matrix = PETSc.Mat().createAIJ(rows.shape, csr=csr)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def measure(case: Case, side: str) -> dict[str, Any]:
    comm = MPI.COMM_WORLD
    comm.barrier()
    start = time.perf_counter()
    if side == "mri":
        result = mri.solve(case.problem, case.region, **case.options)
        values, residuals = list(result.eigenvalues), list(result.residuals)
        facts = {
            "factorizations": result.factorizations,
            "solves": result.solves,
            "verdict": result.completeness,
        }
    else:
        found, vectors, counts = case.rivals[side]()
        inside = [
            (z, w.array)
            for z, w in zip(found, vectors, strict=True)
            if case.region.contains(z, 1e-8)
        ]
        values = [z for z, _ in inside]
        residuals = [np.linalg.norm(case.apply(z, w)) / np.linalg.norm(w) for z, w in inside]
        facts = {**counts, "verdict": "none"}
    return {
        "seconds": time.perf_counter() - start,
        "megabytes": comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024),
        "eigenvalues": [[z.real, z.imag] for z in values],
        "residual": float(max(residuals)),
        **facts,
    }


if __name__ == "__main__":
    figures = measure(CASES[sys.argv[1]](), sys.argv[2])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))
