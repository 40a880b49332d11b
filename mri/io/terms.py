"""The matrices that the terms of a problem file name, read and brought to one size."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mri.errors import InputError
from mri.io import entries
from mri.io.entries import Listed
from mri.io.matrices import read_matrix


class Source(NamedTuple):
    """What a term says of its matrix."""

    name: str
    table: str | None
    first_index: int | None
    symmetry: str | None
    precision: str | None


def read_terms(sources: list[Source], folder: Path) -> tuple[list[Any], list[str]]:
    """The matrix of each, and what to warn of."""
    read: dict[Source, Any] = {}
    for number, source in enumerate(sources, 1):
        if source.name.lower() != "identity" and source not in read:
            try:
                path, variable = locate(source.name, folder)
                read[source] = read_matrix(
                    path, variable, source.table, int(source.first_index != 0), source.precision
                )
            except InputError as error:
                raise InputError(f"term {number}: {error}") from None
    _enlarge(read)
    size, warnings = next((m.shape[0] for m in read.values()), 1), []
    for source, matrix in read.items():
        place, other = f"term {sources.index(source) + 1}: {source.name}", matrix.shape[0]
        if other != size:
            first = next(iter(read)).name
            raise InputError(f"{place} is {other} × {other}, but {first} is {size} × {size}")
        if source.symmetry is None and entries.is_triangular(matrix):
            warnings.append(
                f"{place} is triangular. If it is half of a symmetric matrix, the eigenvalues are "
                "wrong until the term says symmetric = true; if not, say symmetric = false"
            )
        elif source.symmetry not in (None, "general"):
            try:
                read[source] = entries.completed(matrix, str(source.symmetry))
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
    dense = not any(map(sparse.issparse, read.values()))
    identity = np.eye(size) if dense else sparse.eye_array(size, format="csr")
    matrices = [read.get(source, identity) for source in sources]
    if all(source in read for source in sources):
        _require_filled(matrices)
    return matrices, warnings


def mass_matrix(matrix: Any) -> Any:
    """The matrix as one of an inner product: exactly Hermitian, in spite of a file's rounding."""
    adjoint, diagonal = matrix.conj().T, matrix.diagonal().real
    hermitian = abs(matrix - adjoint).max() <= entries.ROUNDED * abs(matrix).max()
    if not (
        hermitian and diagonal.max() > 0 and diagonal.min() >= -entries.ROUNDED * diagonal.max()
    ):
        raise InputError("normalize needs a Hermitian positive matrix, such as a mass matrix")
    return (matrix + adjoint) / 2


def _enlarge(read: dict[Source, Any]) -> None:
    """Give the matrices whose files state no size that of the largest, and all labels."""
    listed = {source: matrix for source, matrix in read.items() if isinstance(matrix, Listed)}
    bases = {s.first_index: s for s, matrix in listed.items() if matrix.labels is None}
    if 0 in bases and None in bases:  # A file that leaves out the first row cannot show it.
        raise InputError(
            f"{bases[0].name} counts from 0, so the term of {bases[None].name} must say "
            "first_index too, as 0 or 1"
        )
    labelled = [matrix.labels for matrix in listed.values() if matrix.labels is not None]
    labels = np.unique(np.concatenate(labelled or [np.zeros(0)]))
    sizes = [(m.matrix if isinstance(m, Listed) else m).shape[0] for m in read.values()]
    for source, matrix in listed.items():
        read[source] = matrix.enlarged(max(len(labels), *sizes), labels)


def _require_filled(matrices: list[Any]) -> None:
    for axis, line in enumerate(["column", "row"]):
        filled = sum((matrix != 0).sum(axis=axis) for matrix in matrices)
        if not np.all(filled):
            raise InputError(
                f"{line} {np.argmin(filled) + 1} of {len(filled)} is zero in every matrix, so T(z) "
                "is singular for all z"
            )


def locate(name: str, folder: Path) -> tuple[Path, str | None]:
    """Split "file:variable", where the file's own name may hold a colon too."""
    name = name.replace("\\", "/")
    file, colon, variable = name.rpartition(":")
    if not colon or "/" in variable or os.path.exists(folder / name):
        file, variable = name, ""
    return folder / os.path.expanduser(file.strip()), variable.strip() or None
