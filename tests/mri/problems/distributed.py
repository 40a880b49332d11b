"""Run under mpirun: solves problems whose rows are spread unevenly, and prints the results."""

import json
import sys

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.linalg import splu

import mri
from mri.linalg.factor import Factor
from mri.linalg.layout import Layout

comm = MPI.COMM_WORLD


def share(n):
    """This rank's rows; of three ranks the middle one has none."""
    cuts = {1: [0, n], 2: [0, n // 3, n], 3: [0, n // 3, n // 3, n], 4: [0, 1, n // 3, n // 2, n]}[
        comm.size
    ]
    return slice(cuts[comm.rank], cuts[comm.rank + 1])


def petsc(matrix):
    n = matrix.shape[0]
    rows = sp.csr_array(matrix)[share(n)]
    csr = rows.indptr, rows.indices, rows.data.astype(PETSc.ScalarType)
    return PETSc.Mat().createAIJ([(rows.shape[0], n)] * 2, csr=csr, comm=comm)


def chain(n, drift=0.0):
    """A string with a damper at its end: complex, nonlinear, and with drift not symmetric."""
    K = (n / 30) ** 2 * sp.diags_array(
        [-1 - drift / n, 2, -1 + drift / n], offsets=[-1, 0, 1], shape=(n, n)
    )
    damper = sp.diags_array(np.eye(n)[0] * n)
    return [K, sp.eye_array(n), damper], [1, lambda z: -z * z, lambda z: 0.3j * z * np.exp(-z)]


def report(result, T):
    vectors = np.concatenate(comm.allgather(result.eigenvectors))
    residuals = [
        np.linalg.norm(T(z) @ w) / abs(sp.csr_array(T(z))).max()
        for z, w in zip(result.eigenvalues, vectors.T, strict=True)
    ]
    return {
        "values": [[z.real, z.imag] for z in result.eigenvalues],
        "residual": max(residuals),
        "completeness": result.completeness,
        "same everywhere": len(set(comm.allgather(result.eigenvalues.tobytes()))) == 1,
    }


def problems():
    disk, line, results = mri.Disk(0.5, 0.42), mri.Interval(0.1, 0.9), {}
    for n in (24, 600):
        for drift in (0, 1):
            matrices, functions = chain(n, drift)
            split = mri.Split([petsc(m) for m in matrices], functions)
            T = mri.Split(matrices, functions)
            results[f"split {n} {drift}"] = report(mri.solve(split, disk, groups=1), T)
        results[f"groups {n}"] = report(
            mri.solve(T, disk, comm=comm, groups=2 if comm.size == 4 else comm.size), T
        )
        results[f"whole {n}"] = report(mri.solve(lambda z, T=T: T(z), disk, comm=comm), T)
        real = mri.Split(chain(n)[0][:2], [1, lambda z: -np.sinh(z)])
        result = mri.solve(lambda z, T=real: petsc(T(z)), line, count="inertia", groups=comm.size)
        results[f"petsc {n}"] = report(result, real)
        units = sp.diags_array(np.where(np.arange(n) < n / 2, 1e12, 1.0))
        mixed = mri.Split([petsc(units @ m) for m in matrices], functions)
        if "pc_factor_mat_solver_type" not in PETSc.Options():  # Not all solve with Tᵀ.
            results[f"units {n}"] = report(mri.solve(mixed, disk, budget=200), T)

    def solve(z, rhs):
        return splu(T(z).tocsc()).solve(np.concatenate(comm.allgather(rhs)))[share(n)]

    results["solver"] = report(mri.solve(mri.Solver(solve, len(range(n)[share(n)]), comm), disk), T)
    # Lagrange multipliers, whose rows store no diagonal entry.
    stiffness, mass = chain(600)[0][:2]
    held = mass.tocsr()[[40, 110, 300, 430]]
    saddle = mri.Polynomial(
        [
            sp.block_array([[None, held], [held.T, stiffness]]),
            -sp.block_diag([np.zeros((4, 4)), mass]),
        ]
    )
    results["saddle"] = report(mri.solve(saddle, line, comm=comm, groups=1), saddle)
    tiny = mri.Polynomial([np.diag([0.5 + 0.1j, 0.7]), -np.eye(2)])
    results["tiny"] = report(mri.solve(tiny, mri.HalfPlane(), comm=comm), tiny)
    return results


def factors():
    """A matrix whose delayed pivots overflow MUMPS's estimate, a singular one, and a sound one."""
    side = 75
    second = sp.diags_array([-1.0, -1.0], offsets=[-1, 1], shape=(side, side))
    hollow = sp.kronsum(second, 0.7 * second) + 1e-9 * sp.eye_array(side**2)
    layout = Layout.of(comm, len(range(side**2)[share(side**2)]))
    factor, rhs, outcome = Factor(layout), layout.gaussian(0, 0, range(2)), {}
    for name, diagonal in [("hollow", 1e-4), ("singular", None), ("sound", 5.0)]:
        matrix = sp.csr_array(hollow + (diagonal or 1) * sp.eye_array(side**2))
        if diagonal is None:
            matrix.data[:] = 0
        try:
            factor.factorize(matrix[layout.owned])
            solution = layout.whole(factor.solve(rhs))
            outcome[name] = np.abs(matrix @ solution - layout.whole(rhs)).max()
            outcome[f"{name} workspace"] = factor._backend._factor.getMumpsIcntl(14)
        except mri.SolverError as error:
            outcome[name] = str(error)
    factor.close()
    return outcome


def pivots():
    """A chain whose equations come in an order for which MUMPS's usual pivots overflow."""
    n = 5202
    order = np.roll(np.arange(n), n // 2)
    K = sp.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    M = sp.diags_array(1.0 * (np.arange(n) < n // 5), format="csr")
    region = mri.Interval(0.99, 1.01)
    problems = mri.Polynomial([K, -M]), mri.Polynomial([K[order], -M[order]])
    return [report(mri.solve(T, region, budget=20, comm=comm, groups=1), T) for T in problems]


def failure():
    def T(z):
        if comm.rank == comm.size - 1 and z.real > 0.8:
            raise KeyError("only here")
        return np.diag([z - 0.5, 1, 1])

    mri.solve(T, mri.Interval(0, 1), comm=comm)


if __name__ == "__main__":
    found = globals()[sys.argv[1]]()
    if comm.rank == 0:
        print(json.dumps(found))
