"""The `reproduce` command: the paper's figures, each with its data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from helmholtz_resonator import defaults, experiment, fields, geometry, limits, meshing
from helmholtz_resonator.experiment import FIELD_WIDTHS, GRID, REGION, VALIDATION
from helmholtz_resonator.model import Resonator
from helmholtz_resonator.solution import find
from mri.command import Run

_VISIBLE_MESH_SIZE = 0.2


def reproduce(run: Run) -> None:
    """Run the experiment and write figures 1 to 6 and `paper.json`. Collective."""
    size = run.options.mesh_size
    resonator = Resonator(mesh_size=size, comm=run.comm)
    if warning := limits.coarseness(defaults.WAVENUMBER, size, defaults.DEGREE, defaults.RANGE[1]):
        run.warn(warning, grave=True)
    with run.progress("Sampling") as show:
        data = experiment.perform(resonator, show)
    factorizations = resonator.problem.factorizations
    truth = find(run, resonator, REGION)
    values = truth.eigenvalues.real
    raster, fine = fields.Raster(resonator), fields.Raster(resonator, 400_000)
    symmetries = [
        raster.symmetry(raster.sample(fields.real_mode(vector, run.comm)))
        for vector in truth.eigenvectors.T
    ]
    examples = experiment.indicator_examples()
    coarse = run.on_root(lambda: meshing.reference_domain(_VISIBLE_MESH_SIZE))
    images = [fine.sample(field) for field in data.fields]

    record: dict[str, Any] = {}
    lines = []
    for budget, outcome in data.outcomes.items():
        record[str(budget)] = {
            "eigenvalues": outcome.poles,
            "residuals": outcome.residuals,
            "median_error": np.median(outcome.errors),
            "poles_outside": len(outcome.fit.poles()) - len(outcome.poles),
            "samples": outcome.fit.points,
        }
        lines.append(
            f"{budget} samples: {len(outcome.poles)} poles inside, "
            f"median error {np.median(outcome.errors):.1e}"
        )
    lines.append(f"The full search on the same {truth.unknowns:,} unknowns:\n{truth.summary}")
    record |= {
        "true": {"eigenvalues": values, "symmetry": symmetries, "completeness": truth.completeness},
        "mesh_size": size,
        "unknowns": truth.unknowns,
        "factorizations": factorizations,
        "ranks": run.comm.size,
    }

    def figures() -> Any:
        from helmholtz_resonator import figures  # Only rank 0 pays for loading matplotlib.

        return figures

    def write(number: int, draw: Any, series: Sequence[dict[str, Any]]) -> None:
        run.plot([f"figure{number}.png", f"figure{number}.pdf"], draw)
        run.write_csv(f"figure{number}.csv", _stack(series))

    with run.output():
        run.say("\n".join(lines))
        write(1, lambda: figures().indicators(examples), _indicator_series(examples))
        write(
            2,
            lambda: figures().mesh_and_fields(coarse, fine, images),
            [_mesh_series(coarse), *_field_series(raster, data)],
        )
        for number, budget in zip((3, 5), data.outcomes, strict=True):
            write(number, lambda b=budget: figures().response(data, b), _fit_series(data, budget))
        pins = [
            {"series": f"{budget} samples", "z": outcome.poles, "residual": outcome.residuals}
            for budget, outcome in data.outcomes.items()
        ]
        write(4, lambda: figures().residuals(data), pins)
        exact = {"series": "true", "z": values, "residual": truth.residuals, "symmetry": symmetries}
        write(6, lambda: figures().comparison(data, values, symmetries), [exact, *pins])
        run.write_json("paper.json", record)


def _stack(series: Sequence[dict[str, Any]]) -> dict[str, list[Any]]:
    """Several series as one table. A single value is repeated, and a missing one is blank."""
    table: dict[str, list[Any]] = {name: [] for part in series for name in part}
    for part in series:
        columns = np.broadcast_arrays(*(part.get(name, "") for name in table))
        for name, column in zip(table, columns, strict=True):
            table[name] += column.ravel().tolist()
    return table


def _indicator_series(examples: Sequence[Any]) -> list[dict[str, Any]]:
    series = []
    for panel, (z, indicator, chosen) in zip(("left", "right"), examples, strict=True):
        series.append({"panel": panel, "series": "indicator", "z": z, "value": indicator})
        series.append({"panel": panel, "series": "next point", "z": chosen})
    return series


def _mesh_series(mesh: meshing.Triangulation) -> dict[str, Any]:
    x, y = mesh.points[mesh.cells].reshape(-1, 2).T
    return {"series": "triangle corners", "x": x, "y": y}


def _field_series(raster: fields.Raster, data: experiment.Experiment) -> list[dict[str, Any]]:
    """The fields at every other pixel of the deformed domains. Collective."""
    series = []
    centres = np.stack(np.meshgrid(*raster.centres()), axis=-1)[::2, ::2]
    for z, field in zip(FIELD_WIDTHS, data.fields, strict=True):
        image = raster.sample(field)[::2, ::2]
        inside = np.isfinite(image)
        x, y = geometry.mapping(centres[inside], z).T
        series.append({"series": f"field at z = {z:g}", "x": x, "y": y, "value": image[inside]})
    return series


def _fit_series(data: experiment.Experiment, budget: int) -> list[dict[str, Any]]:
    outcome = data.outcomes[budget]
    return [
        {"series": "surrogate norm", "z": GRID, "value": outcome.fit.norm(GRID)},
        {"series": "exact norm", "z": VALIDATION, "value": data.norms},
        {"series": "sample", "z": outcome.fit.points},
        {"series": "relative error", "z": VALIDATION, "value": outcome.errors},
        {"series": "indicator", "z": GRID, "value": outcome.fit.indicator(GRID)},
    ]
