"""The `sweep` command: the resonant neck widths as curves over the wavenumber."""

from typing import Any

import numpy as np

import mri
from helmholtz_resonator import fields, limits
from helmholtz_resonator.model import Resonator
from mri.command import Run


def sweep(run: Run, region: mri.Interval, wavenumbers: list[float]) -> None:
    """Write the map and its table. Collective."""
    options, highest = run.options, max(wavenumbers)
    limits.check_parameters(min(wavenumbers), options.mesh_size, options.degree)
    resonator = Resonator(highest, options.mesh_size, options.degree, run.comm)
    if warning := limits.coarseness(highest, options.mesh_size, options.degree, options.range[1]):
        run.warn(warning, grave=True)
    run.say(
        f"Neck widths from {region.a:g} to {region.b:g} at {len(wavenumbers)} wavenumbers: "
        f"{resonator.problem.unknowns:,} unknowns of degree {options.degree}"
    )

    def family(k: float) -> mri.Form:
        resonator.k.value = k
        return resonator.problem

    curves = run.track(family, region, wavenumbers, count="inertia")
    raster, (rows, branches) = fields.Raster(resonator), np.nonzero(curves.columns >= 0)
    modes = (
        curves.results[i].eigenvectors[:, curves.columns[i, b]]
        for i, b in zip(rows, branches, strict=True)
    )
    symmetries = [raster.symmetry(raster.sample(fields.real_mode(x, run.comm))) for x in modes]
    table = {
        "wavenumber": curves.parameters[rows],
        "branch": branches + 1,
        "width": curves.eigenvalues[rows, branches].real,
        "symmetry": symmetries,
        "completeness": [curves.results[i].completeness for i in rows],
    }

    def draw() -> Any:
        from helmholtz_resonator import plots  # Only rank 0 pays for loading matplotlib.

        return plots.sweep(curves, branches, symmetries)

    with run.output():
        flawed = any(result.completeness == "incomplete" for result in curves.results)
        (run.warn if flawed else run.say)(curves.summary)
        run.write_csv("sweep.csv", table)
        run.plot("sweep.png", draw)
