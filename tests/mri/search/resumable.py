"""Run as a script: a checkpointed search that can send itself a signal at a chosen moment."""

import json
import os
import signal
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

import mri
from mri.io import restart

folder, size, moment, nth, name = sys.argv[1:]
n, calls = int(size), 0


def tripwire(function):
    def wrapped(*arguments):
        global calls
        calls += 1
        if calls == int(nth) and MPI.COMM_WORLD.rank == 0:
            os.kill(os.getpid(), signal.Signals[name])
        return function(*arguments)

    return wrapped


restart._REST = 0  # Save at every chance, so that the moments do not depend on the clock.
if moment == "data":
    os.fsync = tripwire(os.fsync)
if moment == "commit":
    Path.replace = tripwire(Path.replace)
progress = tripwire(lambda state: None) if moment == "search" else None

K = (n / 60) ** 2 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
T = mri.Split([K, sp.eye_array(n)], [1, lambda z: -np.sinh(z)])
try:
    result = mri.solve(
        lambda z: T(z),
        mri.Interval(0, 1),
        comm=MPI.COMM_WORLD,
        checkpoint=folder,
        progress=progress,
    )
    outcome = {
        "values": result.eigenvalues.tolist(),
        "solves": result.solves,
        "verdict": result.completeness,
    }
except mri.Interrupted as stop:
    outcome = {"signal": stop.signal}
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(outcome))
