"""The figures of arXiv:2209.13205 with its panels, scales and markers, and one of our own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from helmholtz_resonator import defaults, plots
from helmholtz_resonator.experiment import FIELD_WIDTHS, GRID, VALIDATION, Experiment
from helmholtz_resonator.fields import Array, Raster
from helmholtz_resonator.meshing import Triangulation

_DENOMINATORS = (
    r"$d(z)=\frac{1/4}{z-1}+\frac{3/4}{z+1}=\frac{z-1/2}{(z-1)(z+1)}$",
    r"$d(z)=\frac{3/2}{z-1}+\frac{-1/2}{z+1}=\frac{z+2}{(z-1)(z+1)}$",
)
_ERROR_LIMITS = {20: (3e-7, 2e2), 40: (3e-13, 2e-4)}
_LEGEND: dict[str, Any] = {
    "loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3, "frameon": False,
    "borderaxespad": 0,
}  # fmt: skip


def indicators(examples: Sequence[tuple[Array, Array, float]]) -> Figure:
    """Figure 1: the indicator, and the next sample point, in two simple cases."""
    figure, panels = _panels(2, 2.9, sharey=True)
    for axes, (z, indicator, chosen), title in zip(panels, examples, _DENOMINATORS, strict=True):
        axes.semilogy(z, indicator, color="black", label=r"indicator $\rho(z)=|d(z)|^{-1}$")
        label = r"next sample point, where $\rho$ is largest"
        axes.axvline(chosen, color="red", linestyle="--", linewidth=1.1, label=label)
        axes.set(xlim=(-1, 1), ylim=(1e-3, 1e2), xlabel="$z$", xticks=np.linspace(-1, 1, 5))
        axes.set_title(title, pad=10)
    panels[0].set_ylabel(r"$\rho(z)$")
    entries = panels[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=2, frameon=False)
    return figure


def mesh_and_fields(mesh: Triangulation, raster: Raster, images: Sequence[Array]) -> Figure:
    """Figure 2: a coarse mesh of the reference domain, and two responses."""
    figure = Figure(figsize=(9, 2.65), dpi=200)
    panels = [figure.add_axes((left, 0.18, 0.262, 0.7)) for left in (0.06, 0.345, 0.675)]
    panels[0].triplot(*mesh.points.T, mesh.cells, color="black", linewidth=0.3)
    panels[0].set(title="reference mesh, coarsened", aspect="equal", ylabel="$y$")
    for axes, image, z in zip(panels[1:], images, FIELD_WIDTHS, strict=True):
        drawn = plots.field(axes, raster, image, z)
        figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
        axes.set_title(f"$z = {z:g}$")
        axes.tick_params(labelleft=False)
    for axes in panels:
        axes.set(xlim=(-0.4, 5.15), ylim=(-2.15, 2.15), xlabel="$x$", xticks=range(6))
    return figure


def response(data: Experiment, budget: int) -> Figure:
    """Figures 3 and 5: the surrogate against the exact response, and its error."""
    figure, (left, right) = _panels(2, 3.1)
    fit, errors = data.outcomes[budget].fit, data.outcomes[budget].errors
    norms, indicator = fit.norm(GRID), fit.indicator(GRID)
    left.semilogy(GRID, norms, color="blue", linewidth=1.2, label=r"$\|\tilde{u}\|_2$")
    left.plot(VALIDATION, data.norms, "k.", markersize=3, label=r"$\|u\|_2$")
    left.plot(fit.points, np.full(budget, 20), "r.", markersize=4, label=f"{budget} samples")
    left.set(ylim=(9, max(2e5, 2 * norms.max())), ylabel=r"$\|u(z)\|_2$")

    right.semilogy(VALIDATION, errors, color="blue", linewidth=1.2, label="error")
    # The indicator is defined up to a factor; a power of ten brings it to the error's level.
    power = round(np.log10(np.median(errors) / np.median(indicator)))
    label = rf"error indicator $\rho \times 10^{{{power}}}$"
    right.plot(GRID, indicator * 10.0**power, ":", color="#00a000", linewidth=1.2, label=label)
    low, high = _ERROR_LIMITS[budget]
    right.set_ylim(min(low, np.median(errors) / 300), max(high, 2 * errors.max()))
    right.set_ylabel(r"$\|\tilde{u}(z)-u(z)\|_2\,/\,\|u(z)\|_2$")
    for axes in (left, right):
        axes.set(xlim=defaults.RANGE, xlabel="$z$", xticks=np.linspace(*defaults.RANGE, 5))
        axes.legend(**_LEGEND)
    return figure


def residuals(data: Experiment) -> Figure:
    """Figure 4: a pin at each pole, as high as the residual of its eigenpair."""
    figure, panels = _panels(2, 2.7, sharey=True)
    highest = max(outcome.residuals.max(initial=0) for outcome in data.outcomes.values())
    for axes, (budget, outcome) in zip(panels, data.outcomes.items(), strict=True):
        axes.set(yscale="log", ylim=(1e-16, max(1e-2, 10 * highest)), xlim=defaults.RANGE)
        axes.vlines(outcome.poles, 1e-16, outcome.residuals, color="black", linewidth=0.8)
        axes.plot(outcome.poles, outcome.residuals, "ko", markersize=4)
        axes.set(title=f"with {budget} greedy samples", xlabel=r"$\tilde{\lambda}$")
        axes.set(xticks=np.linspace(*defaults.RANGE, 5), yticks=[1e-16, 1e-12, 1e-8, 1e-4])
        axes.set_xticks(np.linspace(*defaults.RANGE, 21), minor=True)
        axes.set_yticks([], minor=True)
        axes.grid(color="0.85")
        axes.set_axisbelow(True)
    panels[0].set_ylabel(r"$\|T(\tilde{\lambda})\,\tilde{w}_{\tilde{\lambda}}\|_2$")
    return figure


def comparison(data: Experiment, values: Array, symmetries: Sequence[str]) -> Figure:
    """Figure 6: the poles of both runs under the true eigenvalues."""
    figure, (axes,) = _panels(1, 2.7)
    for symmetry in sorted(set(symmetries)):
        color, marker = plots.STYLES[symmetry]
        chosen = values[np.array(symmetries) == symmetry]
        axes.vlines(chosen, -1, 3, color=color, linewidth=0.6, alpha=0.7)
        # Even and odd are set apart, or the closest pair would hide each other.
        level = np.full(len(chosen), {"even": -0.14, "odd": 0.14}.get(symmetry, 0))
        axes.plot(chosen, level, marker, color=color, markersize=5, label=f"{symmetry} in $y$")
    labels = [f"{len(values)} eigenvalues"]
    for row, (budget, outcome) in enumerate(data.outcomes.items(), 1):
        axes.plot(outcome.poles, np.full(len(outcome.poles), row), "k|", markersize=14)
        labels.append(f"{len(outcome.poles)} poles from\n{budget} samples")
    axes.set(xlim=defaults.RANGE, ylim=(2.5, -0.5), xlabel="$z$")
    axes.set_yticks(range(len(labels)), labels)
    axes.legend(**_LEGEND)
    return figure


def _panels(count: int, height: float, **shared: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(9, height), dpi=200, layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False, **shared)[0]
