"""A vibrating string of any size with a known spectrum, as a problem and as a problem file."""

import json

import numpy as np
import scipy.sparse as sp

import mri

REGION = mri.Interval(130, 500)
"""So far from 0 that its count takes two factorizations, which a budget of one cuts short."""


def _stiffness(n):
    return (n + 1) ** 2 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))


def problem(n):
    return mri.Polynomial([_stiffness(n), -sp.eye_array(n)])


def spectrum(n):
    """The eigenvalues in `REGION`, which are near 16π², 25π², 36π² and 49π²."""
    return (2 * (n + 1) * np.sin(np.pi * np.arange(4, 8) / (2 * n + 2))) ** 2


def write(folder, n):
    """Write the problem file, and return the arguments with which Python solves it."""
    sp.save_npz(folder / "stiffness.npz", _stiffness(n).tocsr())
    (folder / "problem.toml").write_text(
        f'[region]\nshape = "interval"\nstart = {REGION.a}\nend = {REGION.b}\n'
        '[[term]]\nmatrix = "stiffness.npz"\nfunction = "1"\n'
        '[[term]]\nmatrix = "identity"\nfunction = "-z"\n'
    )
    return "-m", "mri", "solve", folder / "problem.toml", "--out", folder / "results"


def results(folder):
    """What a command recorded in `folder`/results, and the eigenvalues in it."""
    record = json.loads((folder / "results/results.json").read_text())
    return record, np.array([row["re"] for row in record["eigenvalues"]])
