"""Pictures of a result. Only this module needs matplotlib."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mri.parallel import Array
from mri.regions import HalfPlane, Interval, Region

_RED, _BLUE = "#c0392b", "#1f5fa8"
_MOST_CURVES = 10


def overview(result: Any) -> Figure:
    """The plane with the region, samples and eigenvalues, and the size of the response."""
    region = _visible(result)
    figure = Figure(figsize=(10, 4.4), layout="constrained", dpi=110)
    plane, response = figure.subplots(1, 2)
    _plane(plane, result, region)
    if not result.surrogate.patches:
        response.text(0.5, 0.5, "no response was computed", ha="center")
        response.set_axis_off()
    elif isinstance(region, Interval):
        _response_on_segment(response, result, region)
    else:
        _response_on_area(response, result, region)
        response.set(xlim=plane.get_xlim(), ylim=plane.get_ylim())
    number = len(result.eigenvalues)
    noun = "eigenvalue" if number == 1 else "eigenvalues"
    figure.suptitle(f"{number} {noun} ({result.completeness})")
    figure.legend(
        *plane.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def branches(curves: Any) -> Figure:
    """Each branch against the parameter: its real part, and its imaginary part if it has one."""
    values, parameters = curves.eigenvalues, curves.positions
    along = "parameter" if curves.parameters.ndim == 1 else "distance along the path"
    parts = {"Re λ": values.real, "Im λ": values.imag} if np.iscomplexobj(values) else {"λ": values}
    figure = Figure(figsize=(5 * len(parts) + 1, 4.4), layout="constrained", dpi=110)
    incomplete = parameters[[result.completeness == "incomplete" for result in curves.results]]
    for axes, (name, part) in zip(
        figure.subplots(1, len(parts), squeeze=False)[0], parts.items(), strict=True
    ):
        axes.plot(
            parameters, np.where(np.isnan(values), np.nan, part), ".-", linewidth=1, markersize=3
        )
        for index, p in enumerate(incomplete):
            axes.axvline(p, color=_RED, linestyle=":", label=None if index else "incomplete")
        axes.set(xlabel=along, ylabel=name)
    if len(incomplete):
        figure.axes[0].legend()
    return figure


def bode(points: Array, values: Array, flagged: Array, variable: str) -> Figure:
    """The magnitude and the phase of values[point, output, load]."""
    x, name = _abscissa(points, variable.replace("$", r"\$"))
    order = np.argsort(x)
    x, values, flagged = x[order], values[order], flagged[order]
    figure = Figure(figsize=(8, 5.6), layout="constrained", dpi=110)
    magnitude, phase = figure.subplots(2, 1, sharex=True, height_ratios=[2, 1])
    style = {"linewidth": 1, "marker": "." if len(x) < 40 else ""}
    pairs = list(np.ndindex(values.shape[1:]))
    for output, load in pairs[:_MOST_CURVES]:
        curve = values[:, output, load]
        magnitude.plot(x, np.abs(curve), label=f"output {output + 1}, load {load + 1}", **style)
        phase.plot(x, np.degrees(np.angle(curve)), **style)
    if flagged.any():
        along_bottom = magnitude.get_xaxis_transform()
        marks = {"color": _RED, "transform": along_bottom, "label": "not converged"}
        magnitude.plot(x[flagged], np.full(flagged.sum(), 0.03), "x", **marks)
    if len(pairs) > 1 or flagged.any():
        figure.legend(loc="outside lower center", ncols=4, frameon=False)
    if np.any(np.abs(values) > 0):
        magnitude.set_yscale("log", nonpositive="mask")
    if len(x) > 2 and x[0] > 0 and np.median(x) < x[-1] / 4:
        phase.set_xscale("log")
    title = "Frequency response"
    if len(pairs) > _MOST_CURVES:
        title += f" (the first {_MOST_CURVES} of {len(pairs)} curves)"
    magnitude.set(ylabel="magnitude", title=title)
    phase.set(xlabel=name, ylabel="phase (degrees)", yticks=range(-180, 181, 90), ylim=(-195, 195))
    for axes in (magnitude, phase):
        axes.grid(alpha=0.3)
    return figure


def _abscissa(points: Array, variable: str) -> tuple[Array, str]:
    """The part of the points that tells them apart, or else their numbers; and its name."""
    if not np.iscomplexobj(points):
        return points, variable
    parts = [(points.real, f"Re {variable}"), (points.imag, f"Im {variable}")]
    x, name = max(parts, key=lambda part: np.ptp(part[0]))
    steps = np.diff(x)
    if np.all(steps >= 0) or np.all(steps <= 0) or min(np.ptp(p) for p, _ in parts) == 0:
        return x, name
    return np.arange(1, len(points) + 1), "number of the point"


def _visible(result: Any) -> Region:
    if not isinstance(region := result.region, HalfPlane):
        return region
    corners = np.concatenate([result.eigenvalues, *(p.corners for p in result.surrogate.patches)])
    offsets = (corners - region.point) / region.normal
    return region.within(np.abs([offsets.real, offsets.imag]).max(initial=0) or 1.0)


def _plane(axes: Any, result: Any, region: Region) -> None:
    rim = region.boundary(np.linspace(0, 1, 1000))
    edge, unbounded = rim, isinstance(result.region, HalfPlane)
    if unbounded:  # It runs off the picture, which shows the part that was searched.
        rim = np.array(result.region.within(10 * region.size).vertices)
        edge = result.region.point + 10j * region.size * result.region.normal * np.array([-1, 1])
    axes.fill(rim.real, rim.imag, color=_BLUE, alpha=0.08, linewidth=0)
    axes.plot(edge.real, edge.imag, color=_BLUE, linewidth=1, label="region")
    samples = result.samples[region.contains(result.samples, 0.01 * region.size)]
    rejected = np.array([pole.value for pole in result.rejected])
    marks: list[tuple[Array, str, dict[str, Any]]] = [
        (samples, "samples", {"marker": "+", "color": "0.4", "ms": 9 if len(samples) < 40 else 3}),
        (rejected, "outside, or rejected", {"marker": "x", "color": "#e08e0b"}),
        (result.eigenvalues, "eigenvalues", {"marker": "o", "color": _RED, "mfc": "none"}),
    ]
    for points, label, style in marks:
        if len(points):
            axes.plot(points.real, points.imag, linestyle="", label=label, **style)
    if unbounded:
        lower, upper = np.array(region.bounds()) + 0.05 * region.size * np.array([-1 - 1j, 1 + 1j])
        axes.set(xlim=(lower.real, upper.real), ylim=(lower.imag, upper.imag))
    elif result.region.is_real and not rejected.imag.any():
        axes.set_yticks([0])
    _label(axes, "Search")


def _label(axes: Any, title: str) -> None:
    # A flat or distant region has long tick labels, and an offset that would run into the title.
    axes.set(xlabel="Re z", ylabel="Im z")
    axes.set_title(title, pad=16)
    axes.ticklabel_format(scilimits=(-2, 4))
    axes.locator_params("x", nbins=4)


def _response_on_segment(axes: Any, result: Any, region: Interval) -> None:
    peaks = ((result.eigenvalues - region.a) / (region.b - region.a)).real
    flanks = np.add.outer(peaks, [-1e-3, -2e-4, 2e-4, 1e-3]).ravel()
    t = np.unique(np.clip(np.append(np.linspace(1e-4, 1 - 1e-4, 600), flanks), 1e-4, 1 - 1e-4))
    z = region.boundary(t)
    across = abs((region.b - region.a).real) >= abs((region.b - region.a).imag)
    part: Any = np.real if across else np.imag
    for value in part(result.eigenvalues):
        axes.axvline(value, color=_RED, linewidth=0.5, alpha=0.6)
    axes.semilogy(part(z), result.surrogate.norm(z), color=_BLUE, linewidth=1)
    axes.set(xlabel="Re z" if across else "Im z", ylabel="‖u(z)‖")
    axes.set_title("Response to a random load", pad=16)


def _response_on_area(axes: Any, result: Any, region: Region) -> None:
    lower, upper = region.bounds()
    x, y = np.linspace(lower.real, upper.real, 70), np.linspace(lower.imag, upper.imag, 50)
    grid = region.nearest(x + 1j * y[:, None])
    levels: Array = np.ma.masked_invalid(np.log10(result.surrogate.norm(grid) + 1e-300))
    filled = axes.contourf(x, y, levels, 20)
    rim = region.boundary(np.linspace(0, 1, 1000))
    filled.set_clip_path(axes.fill(rim.real, rim.imag, facecolor="none")[0])
    axes.plot(result.eigenvalues.real, result.eigenvalues.imag, ".", color=_RED)
    axes.figure.colorbar(filled, ax=axes, label="log₁₀ ‖u(z)‖", format="%.1f")
    _label(axes, "Response to a random load")
