"""What is timed: a `Run` goes from a prepared problem to pairs whose residuals are known."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import mri
from benchmarks import slepc


class Answer(NamedTuple):
    eigenvalues: list[complex]
    residuals: list[float]
    factorizations: int
    solves: int
    verdict: str = "none"


Run = Callable[[], Answer]


def ours(problem: Any, region: mri.Region | mri.Nearest, **options: Any) -> Answer:
    result = mri.solve(problem, region, **options)
    return Answer(
        list(result.eigenvalues),
        list(result.residuals),
        result.factorizations,
        result.solves,
        result.completeness,
    )


def theirs(pairs: slepc.Pairs, region: mri.Region, apply: Callable[[complex, Any], Any]) -> Answer:
    """SLEPc's pairs in the region. `apply(z, w)` is T(z) w as an array, for a PETSc vector w."""
    values, vectors, counts = pairs
    inside = [(z, w) for z, w in zip(values, vectors, strict=True) if region.contains(z, 1e-8)]
    residuals = [float(np.linalg.norm(apply(z, w))) / w.norm() for z, w in inside]
    return Answer([z for z, _ in inside], residuals, counts["factorizations"], counts["solves"])


def combination(matrices: Sequence[Any], factors: Sequence[complex], w: Any) -> Any:
    """Σ factors[k] · matrices[k] w, for PETSc's matrices and vector."""
    image, total = w.duplicate(), 0
    for factor, matrix in zip(factors, matrices, strict=True):
        matrix.mult(w, image)
        total = total + (factor if factor.imag else factor.real) * image.array_r
    return total
