"""Problems with known spectra, as plain callables. Most are from the NLEVP collection."""

import json
import warnings
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment

import mri

SPECTRA = json.loads((Path(__file__).parent / "spectra.json").read_text())
REGIONS = {
    "gun": mri.Disk(62500, 50000),
    "sandwich_beam": mri.Rectangle(50 - 100j, 15000 + 3000j),
    "hospital": mri.Disk(0, 100),
    "cd_player": mri.Interval(-50, -0.1),
    "waveguide": mri.Disk(0, 10000),
    "hadeler": mri.Interval(-8, 4),
    "loaded_string": mri.Interval(4, 400),
    "time_delay": mri.Disk(0, 15),
    "nep1": mri.Disk(0, 3),
    "sine": mri.Interval(-10, 10),
    "cotangent": mri.Disk(0, 1.5),
    "one_of_many": mri.Disk(3, 0.5),
    "empty": mri.Disk(3.5, 0.1),
    "on_the_ends": mri.Interval(1, 5),
    "square_membrane": mri.Interval(0, 0.9),
}


def mismatch(found, expected, allowed):
    """Why `found` is not `expected`, one to one and each within `allowed`; or None."""
    found, expected = np.asarray(found), np.asarray(expected)
    if len(found) != len(expected):
        return f"{len(found)} eigenvalues instead of {len(expected)}"
    excess = np.abs(found[:, None] - expected) / allowed
    worst = excess[linear_sum_assignment(np.log1p(excess**2))].max(initial=0)
    return f"an error is {worst:.1e} times what is allowed" if worst > 1 else None


def reference_mismatch(name, found):
    expected = np.array(SPECTRA[name]["eigenvalues"]).reshape(-1, 2) @ [1, 1j]
    lower, upper = REGIONS[name].bounds()
    scale = np.maximum(np.abs(expected), 1e-3 * (upper - lower).real)
    return mismatch(found, expected, SPECTRA[name]["rtol"] * scale)


def tridiagonal(n, side, middle):
    return sp.diags_array(
        [side, middle, side], offsets=[-1, 0, 1], shape=(n, n), dtype=float
    ).tolil()


def cantilever(elements, clamped=True):
    """K and M of a unit beam with cubic elements. Its frequencies are 3.516, 22.03, 61.70, …"""
    h = 1 / elements
    k = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    m = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    units, nodes = np.outer([1, h, 1, h], [1, h, 1, h]), 2 * np.arange(elements)[:, None] + range(4)
    places = np.repeat(nodes, 4, axis=1).ravel(), np.tile(nodes, 4).ravel()
    return [
        sp.csr_array((np.tile(a.ravel(), elements), places))[2 * clamped :, 2 * clamped :]
        for a in (k * units / h**3, m * units * h / 420)
    ]


def _matlab(path, *names):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return [scipy.io.loadmat(path)[name] for name in names]


def gun_split(path):
    return mri.Split(
        _matlab(path, "K", "M", "W1", "W2"),
        [1, lambda z: -z, lambda z: 1j * np.sqrt(z), lambda z: 1j * np.sqrt(z - 108.8774**2)],
    )


def build(name, locate):
    """The problem of this name; `locate` gives the path of a matrix file."""
    if name == "gun":
        split = gun_split(locate("gun.mat"))
        return lambda z: split(z)
    if name == "sandwich_beam":
        Ke, M, Kv = _matlab(locate("sandwich_beam_168.mat"), "Ke", "M", "Kv")

        def beam(z):
            s = (8.23e-9j * z) ** 0.675
            return Ke - z**2 * M + (3.504e5 + 3.062e9 * s) / (1 + s) * Kv

        return beam
    if name in ("hospital", "cd_player"):
        K, D = _matlab(
            locate("hospital_KD.mat" if name == "hospital" else "cd_player.mat"), "K", "D"
        )
        return lambda z: K + z * D + z**2 * np.eye(len(K))
    if name == "waveguide":
        from mri.io.matrices import read_matrix

        A, B = (read_matrix(locate(f"bfw62{part}.petsc")) for part in "ab")
        return lambda z: A - z * B
    if name in ("one_of_many", "empty", "on_the_ends"):
        return lambda z: sp.diags_array(np.arange(1, 1001) - z)
    return globals()[name]()


def hadeler():
    j, k = np.indices((8, 8)) + 1
    B, A = (9 - np.maximum(j, k)) * j * k, 8 * np.eye(8) + 1 / (j + k)
    return lambda z: (np.exp(z) - 1) * B + z**2 * A - 100 * np.eye(8)


def loaded_string(n=100):
    A, B, C = n * tridiagonal(n, -1, 2), tridiagonal(n, 1, 4) / (6 * n), sp.lil_array((n, n))
    A[-1, -1], B[-1, -1], C[-1, -1] = n, 2 / (6 * n), 1
    A, B, C = A.tocsr(), B.tocsr(), C.tocsr()
    return lambda z: A - z * B + z / (z - 1) * C


def time_delay():
    pi, q = np.pi, 8 + 5 * np.pi
    A0, A1 = np.eye(3, k=1), np.zeros((3, 3))
    A0[2] = 324 * pi**2 * (5 * pi + 4) / 5, 9 * pi**2 * (13 + 5 * pi), 2 * (65 * pi + 32) / 5
    A1[2] = 8.1 * pi**2 * (40 * pi + 32 + 25 * pi**2), 45 * pi**2, 26 * pi + 12.8 + 22.5 * pi**2
    A0[2] /= -q
    return lambda z: -z * np.eye(3) + A0 - np.exp(-z) * A1 / q


def nep1():
    return lambda z: np.array([[np.exp(1j * z**2), 1], [1, 1]])


def sine():
    return lambda z: np.array([[np.sin(z)]])


def cotangent():
    return lambda z: np.array([[1 / np.tan(np.pi * z / 2)]])


def square_membrane(n=40):
    L = sp.kronsum(tridiagonal(n, -1, 2), tridiagonal(n, -1, 2), "csr")
    return lambda z: L - z * sp.eye_array(n * n)
