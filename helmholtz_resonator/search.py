"""The main command: find every resonance in a range, and write tables and pictures."""

from typing import Any

import mri
from helmholtz_resonator import fields, limits, paraview
from helmholtz_resonator.model import Resonator
from mri.command import Run

_GALLERY = 40  # More panels would be too small to read.


def search(run: Run, region: mri.Interval) -> None:
    """Run the search that the flags describe. Collective."""
    options = run.options
    k, degree = options.wavenumber, options.degree
    resonator = Resonator(k, options.mesh_size, degree, run.comm, mesh_file=options.mesh)
    if warning := limits.coarseness(k, resonator.mesh_size, degree, options.range[1]):
        run.warn(warning)
    run.say(
        f"Neck widths from {region.a:g} to {region.b:g} at wavenumber {k:g}: "
        f"{resonator.problem.unknowns:,} unknowns of degree {degree} on {run.comm.size} "
        f"rank{'s' * (run.comm.size > 1)}"
    )
    result = find(run, resonator, region)

    widths = result.eigenvalues.real
    modes = [fields.real_mode(vector, run.comm) for vector in result.eigenvectors.T]
    raster = fields.Raster(resonator)
    images: list[fields.Array] = []
    symmetries = []
    for mode in modes:
        image = raster.sample(mode)
        symmetries.append(raster.symmetry(image))
        if len(images) < _GALLERY:
            images.append(image)

    def plots() -> Any:
        from helmholtz_resonator import plots  # Only rank 0 pays for loading matplotlib.

        return plots

    with run.output() as folder:
        inputs = {"mesh_size": None} if options.mesh else {}
        run.report(result, inputs, columns={"symmetry": symmetries})
        run.say("The digits are those of this mesh: refine it or raise --degree to see which hold.")
        run.plot("response.png", lambda: plots().response(result, symmetries))
        if modes:
            run.plot("modes.png", lambda: plots().gallery(raster, images, widths, symmetries))
            paraview.write(folder, resonator, widths, modes)


def find(run: Run, resonator: Resonator, region: mri.Interval) -> Any:
    """All eigenpairs in the region, counted by inertia where that is valid. Collective."""
    return run.solve(resonator.problem, region, count="inertia" if resonator.grows else "auto")
