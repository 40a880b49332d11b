"""The pictures of a search: the response, the gallery of modes and a sweep's map. Rank 0 only."""

from collections.abc import Sequence
from contextlib import suppress
from statistics import mode
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import mri
from helmholtz_resonator.fields import Array, Raster

STYLES = {
    "even": ("#0072B2", "o"),
    "odd": ("#D55E00", "^"),
    "mixed": ("#555555", "s"),
    "none": ("#555555", "s"),
}


def response(result: Any, symmetries: Sequence[str], inlet: Any = None) -> Figure:
    """The response to the `inlet` wave, or else to a random source, with the eigenvalues marked."""
    figure = Figure(figsize=(9, 3.6), dpi=130)
    axes = figure.add_axes((0.08, 0.14, 0.9, 0.76))
    start, end = result.region.a, result.region.b
    if inlet is None:
        z, source, quantity = np.linspace(start, end, 1000), "a random source", "‖u(z)‖₂"
        # A search that is cut short may leave no surrogate.
        with suppress(mri.InputError):
            axes.semilogy(z, result.surrogate.norm(z), color="black", linewidth=0.9)
    else:
        source, quantity = "a uniform wave at the inlet", "|∫ u(z) ds| over the inlet"
        magnitudes = np.where(inlet.flagged, np.nan, np.abs(inlet.values))
        axes.semilogy(inlet.points, magnitudes, color="black", linewidth=0.9)
    for symmetry in sorted(set(symmetries)):
        color, marker = STYLES[symmetry]
        values = result.eigenvalues.real[np.array(symmetries) == symmetry]
        place: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "color": color}
        axes.vlines(values, 0, 1, linewidth=0.6, alpha=0.6, zorder=1, **place)
        label = "eigenvalue" if symmetry == "none" else f"{symmetry} mode"
        level = np.full(len(values), 0.07 if symmetry == "even" else 0.025)
        axes.plot(values, level, marker, markersize=5, label=label, **place)
    if len(symmetries):
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderpad=0)
    axes.set(xlim=(start, end), xlabel="neck width z", ylabel=quantity)
    axes.margins(y=0.15)
    axes.set_title(f"Response to {source} ({result.completeness})", loc="left")
    return figure


def sweep(curves: Any, branches: Array, symmetries: Sequence[str]) -> Figure:
    """Each branch in the style of its usual symmetry; the two lists have an entry for each mode."""
    figure = Figure(figsize=(8, 5), dpi=110, layout="constrained")
    axes, labelled = figure.subplots(), set()
    for branch, widths in enumerate(curves.eigenvalues.real.T):
        symmetry = mode(np.array(symmetries)[branches == branch].tolist())
        (color, marker), label = STYLES[symmetry], f"{symmetry} modes"
        style: dict[str, Any] = {
            "color": color,
            "marker": marker,
            "markersize": 3,
            "linewidth": 0.9,
        }
        axes.plot(curves.parameters, widths, label=None if label in labelled else label, **style)
        labelled.add(label)
    if labelled:
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderpad=0)
    region = curves.results[0].region
    axes.set(xlabel="wavenumber k", ylabel="neck width z", ylim=(region.a, region.b))
    axes.set_title("Resonant neck widths", loc="left")
    return figure


def gallery(
    raster: Raster, images: Sequence[Array], widths: Array, symmetries: Sequence[str]
) -> Figure:
    """The first modes, as many as there are `images`, each on its own domain Ω(z)."""
    columns = min(len(images), 5)
    rows = -(-len(images) // columns)
    # Fixed places, since a layout engine would take longer than the drawing.
    footer = 0.3 if len(images) < len(widths) else 0.0
    height = 1.95 * rows + footer
    figure = Figure(figsize=(2.2 * columns, height), dpi=110)
    for index, (image, z, symmetry) in enumerate(zip(images, widths, symmetries, strict=False)):
        row, column = divmod(index, columns)
        bottom = 1 - (1.95 * (row + 1) - 0.05) / height
        axes = figure.add_axes(((column + 0.03) / columns, bottom, 0.94 / columns, 1.6 / height))
        field(axes, raster, image, z)
        axes.set_axis_off()
        title = f"z = {z:.4f}" + ("" if symmetry == "none" else f", {symmetry}")
        axes.set_title(title, fontsize=11, y=1, pad=3)
    if footer:
        note = f"The first {len(images)} of {len(widths)} modes; modes.pvd has them all."
        figure.text(0.5, 0.1 / height, note, ha="center")
    return figure


def field(axes: Axes, raster: Raster, image: Array, z: float) -> Any:
    """Draw a field on Ω(z) with its outline, and return the image for a colour bar."""
    moved, extent = raster.deformed(image, z)
    peak = np.abs(np.nan_to_num(image)).max()
    drawn = axes.imshow(
        moved, "RdBu_r", vmin=-peak, vmax=peak, origin="lower", extent=extent,
        interpolation="bilinear", interpolation_stage="data",
    )  # fmt: skip
    outline = LineCollection(list(raster.outline(z)), colors="black", linewidths=0.7, clip_on=False)
    outline.set_capstyle("round")
    axes.add_collection(outline, autolim=False)
    return drawn
