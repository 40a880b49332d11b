"""NLEVP's gun cavity, from the `gun.mat` in the folder that MRI_REFERENCE_DATA names."""

import os
from pathlib import Path

import scipy.sparse as sp

from benchmarks import slepc
from benchmarks.runs import Run, combination, ours, theirs
from tests import gallery

REGION = gallery.REGIONS["gun"]
SETTINGS = {"slepc": (24, 48, 1e-10, slepc.AUTOMATIC), "slepc-tuned": (21, 80, 1e-8, slepc.METIS)}
"""The nev, ncv, tolerance and ordering."""


def job(side: str) -> Run:
    split = gallery.gun_split(Path(os.environ["MRI_REFERENCE_DATA"]) / "gun.mat")
    if side == "mri":
        return lambda: ours(split, REGION)
    matrices = [slepc.symmetric(sp.csr_array(m)) for m in split.matrices]
    return lambda: theirs(
        slepc.nleigs_gun(matrices, *SETTINGS[side]),
        REGION,
        lambda z, w: combination(matrices, split.coefficients(z), w),
    )
