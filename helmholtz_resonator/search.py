"""The main command: find every resonance in a range, and write tables and pictures."""

from typing import Any

import numpy as np

import mri
from helmholtz_resonator import defaults, digits, fields, limits, paraview, refinement, solution
from helmholtz_resonator.model import Resonator
from mri.command import Run

_GALLERY = 40  # More panels would be too small to read.
_WIDTHS, _DRAWN = 400, 1e-4  # The points of the response, and a tolerance that suits a picture.


def search(run: Run, region: mri.Interval) -> bool:
    """Run the search that the flags describe; False if --accuracy was missed. Collective."""
    options, refined = run.options, None
    if options.accuracy is None:
        size, degree = options.mesh_size or defaults.MESH_SIZE, options.degree or defaults.DEGREE
        resonator = Resonator(options.wavenumber, size, degree, run.comm, mesh_file=options.mesh)
        _warn_if_coarse(run, resonator)
        found = solution.solve(run, resonator, region)
    else:
        refined = refinement.refine(run, region)
        found, resonator = refined.best, refined.best.resonator
        _warn_if_coarse(run, resonator)

    result, modes = found.result, found.modes
    widths = result.eigenvalues.real
    raster = fields.Raster(resonator)
    images: list[fields.Array] = []
    symmetries = []
    for mode in modes:
        image = raster.sample(mode)
        symmetries.append(raster.symmetry(image))
        if len(images) < _GALLERY:
            images.append(image)

    response = _inlet_response(run, resonator, region) if options.response else None

    def plots() -> Any:
        from helmholtz_resonator import plots  # Only rank 0 pays for loading matplotlib.

        return plots

    with run.output() as folder:
        inputs: dict[str, Any] = {"degree": resonator.degree, "mesh_size": resonator.mesh_size}
        inputs |= {"mesh_size": None} if options.mesh else {}
        run.report(result, inputs, {"symmetry": symmetries, **digits.columns(found, region)})
        for remark in digits.remarks(found, region, hint=refined is None):
            run.say(remark)
        if refined:
            run.write_json("accuracy.json", digits.record(refined, options.accuracy))
        run.plot("response.png", lambda: plots().response(result, symmetries, response))
        if modes:
            run.plot("modes.png", lambda: plots().gallery(raster, images, widths, symmetries))
            paraview.write(folder, resonator, widths, modes)
    for doubt in digits.doubts(found, region):
        run.warn(doubt)
    if refined and refined.obstacle:
        run.warn(digits.shortfall(refined, options.accuracy))
        return False
    return True


def _inlet_response(run: Run, resonator: Resonator, region: mri.Interval) -> Any:
    """The integral over the inlet of the field that a uniform wave there makes. Collective."""
    widths = np.linspace(region.a.real, region.b.real, _WIDTHS)
    with run.progress("Responding") as show:
        return mri.response(
            resonator.problem,
            resonator.inlet_wave(),
            widths,
            tol=_DRAWN,
            budget=run.options.budget,
            progress=lambda state: show(state.fraction, state.activity),
        )


def _warn_if_coarse(run: Run, resonator: Resonator) -> None:
    k, widest = resonator.wavenumber, run.options.range[1]
    if warning := limits.coarseness(k, resonator.mesh_size, resonator.degree, widest):
        run.warn(warning, grave=True)
    if resonator.misfit:
        run.warn(resonator.misfit, grave=True)
