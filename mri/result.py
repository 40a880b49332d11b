"""The outcome of `mri.solve`."""

import html
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from mri.errors import InputError
from mri.io import results
from mri.parallel import SERIAL, Array, Comm
from mri.regions import Interval, Region
from mri.surrogate import Rejected, Surrogate

_MESH_FILES = ".vtu", ".pvd", ".pvtu", ".vtk", ".vtkhdf", ".xdmf", ".bp"


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Verified eigenpairs, and the evidence that they are all. Immutable.

    Attributes
    ----------
    eigenvalues
        Sorted by real and then imaginary part, and repeated by algebraic multiplicity.
        They are floats if the region is real.
    eigenvectors
        This rank's rows of one column for each eigenvalue, of norm 1. Those of a multiple one
        are an orthonormal basis of its eigenspace; if it is `defective`, some repeat.
    residuals
        ‖T(λ)w‖₂ for each pair.
    errors
        An estimate of each eigenvalue's absolute error. For a multiple one it is the radius within
        which its copies cannot be told apart.
    completeness
        "counted", "probable" or "incomplete".
    reason
        The grounds for that verdict.
    rejected
        The (value, reason) of each pole that was examined and is not reported.
    surrogate
        A callable approximation of T(z)⁻¹v on the region, for the random v in `surrogate.rhs`.
    samples
        The points at which T was factorized.
    factorizations, solves
        How many factorizations this call made, and for how many right-hand sides it solved.
    defective
        For each eigenvalue, whether it has fewer independent eigenvectors than copies.
    kernels
        The (value, least dimension) of each eigenspace that is too large to list. These values
        are not among the `eigenvalues`.
    left_eigenvectors
        With `left=True`, the like of `eigenvectors` for yᴴT(λ) = 0; otherwise None.
    conditions
        With `left=True`, ‖y‖‖w‖ / |yᴴT′(λ)w|: a small change E in T(λ) moves λ by at most that
        times ‖E‖₂. It is infinite for a defective eigenvalue.
    phases
        Those of a `Form`'s periodic conditions during the search, which `Form.functions` needs.
    """

    eigenvalues: Array
    eigenvectors: Array
    residuals: Array
    errors: Array
    completeness: str
    reason: str
    rejected: tuple[Rejected, ...]
    surrogate: Surrogate
    region: Region
    samples: Array
    factorizations: int
    solves: int
    unknowns: int
    comm: Comm = field(default=SERIAL)
    defective: Array = field(default_factory=lambda: np.zeros(0, dtype=bool))
    kernels: tuple[tuple[complex, int], ...] = ()
    left_eigenvectors: Array | None = None
    conditions: Array | None = None
    phases: tuple[complex, ...] = ()

    def __post_init__(self) -> None:
        if not len(self.defective):
            object.__setattr__(self, "defective", np.zeros(len(self.eigenvalues), dtype=bool))
        for value in (getattr(self, f.name) for f in fields(self)):
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    @property
    def summary(self) -> str:
        """How many eigenvalues were found, and whether that is all."""
        number = len(self.eigenvalues)
        found = _counted(number, "eigenvalue") if number else "no eigenvalues"
        if self.kernels:
            found += f" and {_counted(len(self.kernels), 'kernel')}"
        stop = "" if self.reason.endswith("?") else "."
        return f"Found {found}; {self.completeness}: {self.reason}{stop}{self._near_misses()}"

    def _near_misses(self) -> str:
        """Advice for a damped model, whose eigenvalues lie beside an interval and not on it."""
        region, poles = self.region, np.array([pole.value for pole in self.rejected], complex)
        if not isinstance(region, Interval) or "inertia" in self.reason:
            return ""
        along = (poles - region.a) / (region.b - region.a)
        beside = (np.abs(along.real - 0.5) < 0.5) & (np.abs(along.imag) < 0.1)
        _, first = np.unique(along[beside].round(5), return_index=True)  # Pieces overlap.
        poles = poles[beside][first]
        if len(poles) <= len(self.eigenvalues) or not region.distance(poles).all():
            return ""
        closest = region.nearest(poles)
        offsets = poles - closest
        points = np.concatenate([[region.a, region.b], closest + 2 * offsets, closest - offsets])
        lower, upper = (complex(end(points.real), end(points.imag)) for end in (np.min, np.max))
        listed = ", ".join(f"{z.real:.4g}{z.imag:+.2g}i" for z in poles[:3])
        if len(poles) > 3:
            listed += ", …"
        seem = "seems" if len(poles) == 1 else "seem"
        return (
            f" But {len(poles)} {seem} to lie just off the interval, as "
            f"with damping ({listed}): search a rectangle, such as that "
            f"from {lower.real:.4g}{lower.imag:+.4g}i to {upper.real:.4g}{upper.imag:+.4g}i."
        )

    def select(self, which: Array) -> "Result":
        """With only the eigenvalues at these indices."""
        names = "eigenvalues eigenvectors residuals errors defective left_eigenvectors conditions"
        arrays = {name: getattr(self, name) for name in names.split()}
        return replace(self, **{k: a[..., which] for k, a in arrays.items() if a is not None})

    def table(self, **columns: Sequence[Any]) -> str:
        """The eigenvalues as a text table, with any further columns.

        Parameters
        ----------
        **columns
            A value for each eigenvalue, by the column's name.
        """
        cells = self._cells(columns)
        padded = [
            [text.rjust(max(map(len, [name, *texts]))) for text in (name, *texts)]
            for name, texts in cells.items()
        ]
        return "\n".join("  ".join(row) for row in zip(*padded, strict=True))

    def _repr_html_(self) -> str:
        """For notebooks. A reason may quote the user's own text."""
        cells = self._cells({})
        rows = [("th", tuple(cells)), *(("td", row) for row in zip(*cells.values(), strict=True))]
        table = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in row) + "</tr>"
            for tag, row in rows
        )
        summary = f"<p>{html.escape(self.summary)}</p>"
        return f"<table>{table}</table>{summary}" if len(self.eigenvalues) else summary

    def _cells(self, columns: dict[str, Sequence[Any]]) -> dict[str, list[str]]:
        cells = {
            "#": [str(i + 1) for i in range(len(self.eigenvalues))],
            "eigenvalue": [
                _digits(z, error) for z, error in zip(self.eigenvalues, self.errors, strict=True)
            ],
            "error": [f"{error:.0e}" for error in self.errors],
            "residual": [f"{residual:.1e}" for residual in self.residuals],
        }
        if self.conditions is not None:
            cells["condition"] = [f"{condition:.1e}" for condition in self.conditions]
        for name, values in columns.items():
            cells[name] = [f"{v:.6g}" if isinstance(v, float | complex) else str(v) for v in values]
        return cells

    def __repr__(self) -> str:
        return f"{self.table()}\n{self.summary}" if len(self.eigenvalues) else self.summary

    def plot(self) -> Any:
        """A matplotlib figure of the region, the samples, the eigenvalues and the response."""
        from mri.plots import overview

        return overview(self)

    def save(self, path: str | Path) -> None:
        """Write one .npz file with whole vectors, for `mri.load` or `numpy.load`. Collective."""
        if Path(path).suffix.lower() in _MESH_FILES:
            raise InputError(
                f"save writes a .npz archive, which {str(path)!r} does not name: for ParaView, "
                'use form.write(result, "modes.vtu") with the mri.Form that has the mesh'
            )
        results.save(self, Path(path))


def _counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number} {noun}s"


def _digits(z: complex, error: float) -> str:
    """Ten digits, and 0 for a part that is smaller than its error."""
    real, imag = (0.0 if abs(part) <= error else part for part in (z.real, z.imag))
    if not isinstance(z, complex):
        return f"{real:#.10g}"
    return f"{real:#.10g} {'-' if imag < 0 else '+'} {abs(imag):<#15.10g}".rstrip() + "i"
