"""The Helmholtz resonator, whose form is not polynomial in the wavenumber."""

import mri
from benchmarks import slepc
from benchmarks.runs import Answer, Run, ours, theirs
from helmholtz_resonator import Resonator

REGION = mri.Interval(1, 3)
SETTINGS = {
    "slepc": (16, 20, 130, 1e-9, slepc.AUTOMATIC),
    "slepc-tuned": (12, 20, 60, 1e-9, slepc.AMF),
}
"""The degree, nev, ncv, tolerance and ordering."""


def job(side: str, mesh_size: float = 0.0405) -> Run:
    form = Resonator(mesh_size=mesh_size).problem
    if side == "mri":
        return lambda: ours(form, REGION, count="inertia")

    def run() -> Answer:
        pairs = slepc.interpolation(lambda z: slepc.symmetric(form.rows(z)), 1, 3, *SETTINGS[side])
        return theirs(pairs, REGION, lambda z, w: form.apply(z.real, w.array))

    return run
