"""The output folder: checked early, filled aside, and changed only when all is written."""

import csv
import json
import math
import os
import shutil
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mri.errors import InputError

FORMAT_VERSION = 1
RECORD = "results.json"


def check_folder(flag: str, folder: Path) -> None:
    """Make sure that files can be written in the folder, and leave nothing behind."""
    missing = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        if not missing and not folder.is_dir():
            raise InputError(f"{flag} {folder}: this is not a folder")
        # Jobs that start together may share a new parent, so none is made, or removed, here.
        existing = missing[-1].parent if missing else folder
        with tempfile.TemporaryDirectory(prefix=".probe-", dir=existing) as probe:
            for path in missing:
                Path(probe, path.name).mkdir(exist_ok=True)
            Path(probe, ".probe").write_bytes(b"0")
    except OSError as error:
        raise InputError(f"{flag} {folder}: cannot write there: {error.strerror}") from None


def stage(out: Path) -> Path:
    """A new folder inside `out`, so that its files can be moved there without copying."""
    out.mkdir(parents=True, exist_ok=True)
    return Path(tempfile.mkdtemp(prefix=".partial-", dir=out))


def publish(staged: Path, out: Path, record: Mapping[str, Any] | None) -> list[str]:
    """Move the staged files into `out`, `results.json` last; return the top-level names."""
    paths = sorted(path for path in staged.rglob("*") if path.is_file())
    names = [path.relative_to(staged).as_posix() for path in paths]
    outdated = []
    if record is not None:
        write_json(staged / RECORD, {**record, "files": names})
        names.append(RECORD)
        outdated = [name for name in _recorded_files(out) if name not in names]
    for name in names:
        # A network file system may report a full disk only now.
        with (staged / name).open("rb+") as file:
            os.fsync(file.fileno())
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        if (out / name).is_dir():
            raise OSError(f"cannot write {out / name}: a folder has that name")
    for name in names:
        os.replace(staged / name, out / name)
    # A plot of the earlier run must not pass for one of this run.
    for name in outdated:
        with suppress(OSError):
            (out / name).unlink()
    shutil.rmtree(staged, ignore_errors=True)
    return list(dict.fromkeys(name.partition("/")[0] for name in names))


def _recorded_files(out: Path) -> list[str]:
    """The files inside `out` that the run before this one wrote."""
    try:
        listed = json.loads((out / RECORD).read_text(encoding="utf-8"))["files"]
        return [name for name in listed if out.resolve() in (out / name).resolve().parents]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def write_json(path: Path, data: Mapping[str, Any]) -> None:
    """Write strict JSON with a format version; a number that is not finite becomes null."""
    text = json.dumps(_plain({"format_version": FORMAT_VERSION, **data}), indent=2, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return {"re": _plain(value.real), "im": _plain(value.imag)}
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def write_csv(path: Path, columns: Mapping[str, Sequence[Any]]) -> None:
    """Write named columns of equal length, with every digit of each number."""
    with path.open("w", newline="", encoding="utf-8") as file:
        rows = [list(columns), *zip(*columns.values(), strict=True)]
        csv.writer(file, lineterminator="\n").writerows([map(_cell, row) for row in rows])


def _cell(value: Any) -> Any:
    # A spreadsheet would run such a text as a formula.
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value
    return value.item() if isinstance(value, np.generic) else value


def versions() -> dict[str, str]:
    """The versions of Python and of the libraries that this run has loaded."""
    found = {"python": sys.version.split()[0]}
    for name in ("mri", "numpy", "scipy", "mpi4py", "petsc4py", "dolfinx", "ffcx", "gmsh"):
        if name in sys.modules:
            found[name] = str(getattr(sys.modules[name], "__version__", "unknown"))
    if mpi := sys.modules.get("mpi4py.MPI"):
        vendor, numbers = mpi.get_vendor()
        found["mpi"] = f"{vendor} {'.'.join(map(str, numbers))}"
    if petsc := sys.modules.get("petsc4py.PETSc"):
        found["petsc_scalars"] = np.dtype(petsc.ScalarType).name
    return found
