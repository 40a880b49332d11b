"""Laplacians on boxes, whose eigenvalues are known. As a script, a search on all ranks."""

import json
import os
import signal
import sys

import numpy as np
import scipy.sparse as sp

import mri
from tests.gallery import tridiagonal


def box(cells, lengths=(1.1, 0.93, 0.76)):
    """The Laplacian, the identity, and the Laplacian's eigenvalues in ascending order."""
    laplacian, values = sp.csr_array((1, 1)), np.zeros(1)
    for n, length in zip(cells, lengths, strict=False):
        scale = ((n + 1) / length) ** 2
        laplacian = sp.kronsum(laplacian, scale * tridiagonal(n, -1, 2), "csr")
        line = scale * (2 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)))
        values = np.add.outer(values, line).ravel()
    return laplacian, sp.eye_array(len(values), format="csr"), np.sort(values)


def curl_curl(n):
    """That of a square with n × n cells, on its edges, and its eigenvalues other than 0."""
    step = n * sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(n, n - 1))
    curl = sp.hstack([sp.kron(step, sp.eye_array(n)), -sp.kron(sp.eye_array(n), step)], "csr")
    line = n**2 * (2 - 2 * np.cos(np.pi * np.arange(n) / n))
    return curl.T @ curl, sp.eye_array(curl.shape[1]), np.sort(np.add.outer(line, line), None)[1:]


def case(name):
    """The problem, its region and the eigenvalues in that."""
    if name == "kernel":
        K, M, values = curl_curl(24)
        return mri.Polynomial([K, -M]), mri.Interval(0, 95), values[values < 95]
    K, M, values = box((45, 38) if name == "many" else (19, 18, 16))
    if name == "damped":
        roots = -0.2 + 1j * np.sqrt(values - 0.04)
        return mri.Polynomial([K, 0.4 * M, M]), mri.Rectangle(-1 + 1j, 11j), roots[roots.imag < 11]
    if name == "nearest":
        return mri.Polynomial([K, -M]), mri.Nearest(0, 7), values[:7]
    last = 180 if name == "many" else 7
    return mri.Polynomial([K, -M]), mri.Interval(0, values[last - 1 :][:2].mean()), values[:last]


def main(name, folder="", stop_at=0):
    from mpi4py import MPI

    def progress(state):
        if 0 < int(stop_at) <= state.factorizations and MPI.COMM_WORLD.rank == 1:
            os.kill(os.getpid(), signal.SIGTERM)

    problem, region, expected = case(name)
    comm = MPI.COMM_WORLD
    try:
        result = mri.solve(problem, region, comm=comm, checkpoint=folder or None, progress=progress)
    except mri.Interrupted:
        outcome = {"verdict": "interrupted"}
    else:
        vectors, z = (
            np.vstack(comm.allgather(result.eigenvectors)),
            result.region.nearest(31 + 7j).item(),
        )
        response, rhs = (
            np.hstack(comm.allgather(x)) for x in (result.surrogate(z), result.surrogate.rhs)
        )
        images = [
            problem(value) @ x for value, x in zip(result.eigenvalues, vectors.T, strict=True)
        ]
        outcome = {
            "verdict": result.completeness,
            "error": np.abs(result.eigenvalues / expected - 1).max(),
            "residual": np.linalg.norm(images, axis=1).max() / abs(problem(z)).max(),
            "response": np.linalg.norm(problem(z) @ response - rhs) / np.linalg.norm(rhs),
            "kernels": result.kernels,
            "solves": result.solves,
        }
    if comm.rank == 0:
        print(json.dumps(outcome))


if __name__ == "__main__":
    main(*sys.argv[1:])
