"""A result, or curves with all their results, as one .npz file of plain arrays."""

import json
import os
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mri.errors import InputError
from mri.parallel import SERIAL, Array, Comm, on_root, unlimited
from mri.regions import describe, from_description
from mri.surrogate import Patch, Rejected, Surrogate

FORMAT_VERSION = 2
"""Version 1 has no "defective", kernels, left eigenvectors or curves; its patches have no rate."""
_POINTS_VERSION = 3
"""That of curves whose parameters are points. Every other file is still of version 2."""

_SMALL = ("eigenvalues", "residuals", "errors", "samples", "defective")
_FACTS = ("completeness", "reason", "factorizations", "solves", "unknowns")
_PATCH = ("corners", "anchor", "dynamics", "inputs", "outputs", "rate")


def save(result: Any, path: Path) -> None:
    """Replace the file only once the new one is whole. Collective."""
    write(result.comm, path, _gathered(result))


def save_curves(curves: Any, path: Path) -> None:
    """Likewise. The names of each result's arrays begin with its index and a slash."""
    arrays = {name: getattr(curves, name) for name in ("parameters", "columns")}
    arrays["eigenvalues"] = curves.eigenvalues
    comm = max((result.comm for result in curves.results), key=lambda comm: comm.size)
    for i, result in enumerate(curves.results):
        arrays |= {f"{i}/{name}": array for name, array in _gathered(result).items()}
    write(comm, path, arrays, _POINTS_VERSION if curves.parameters.ndim > 1 else FORMAT_VERSION)


def _gathered(result: Any) -> dict[str, Array]:
    """A result's arrays; only rank 0 has the long ones."""
    small, rows = pack_patches(result.surrogate.patches)
    rows |= {"eigenvectors": result.eigenvectors, "rhs": result.surrogate.rhs}
    if result.left_eigenvectors is not None:
        rows["left_eigenvectors"], small["conditions"] = result.left_eigenvectors, result.conditions
    facts = {name: getattr(result, name) for name in _FACTS}
    facts |= {"region": describe(result.region), "rejected": pack_rejected(result.rejected)}
    facts["kernels"] = [(z.real, z.imag, dimension) for z, dimension in result.kernels]
    facts["phases"] = [(z.real, z.imag) for z in result.phases]
    small |= {name: getattr(result, name) for name in _SMALL}
    for name, array in rows.items():
        if parts := unlimited(result.comm).gather(array):
            small[name] = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return small | {"facts": np.array(json.dumps(facts))}


def write(comm: Comm, path: Path, arrays: dict[str, Array], version: int = FORMAT_VERSION) -> None:
    def replace() -> None:
        partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
        try:
            with partial.open("wb") as file:
                np.savez(file, format_version=version, **arrays)  # type: ignore[arg-type]
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    on_root(comm, replace)


def read(path: str | Path) -> dict[str, Any]:
    """The fields of the saved `Result`; or those of `Curves`, with the fields of each result."""
    try:
        with open(path, "rb") as file:
            arrays: dict[str, Any] = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
        version = int(arrays["format_version"])
        if "kind" in arrays:
            raise TypeError(f"it is a {arrays['kind']}, which numpy.load reads")
        if version == 1:
            _, which, copies = np.unique(arrays["eigenvalues"], False, True, True)
            order = np.argsort(which, kind="stable")
            flags = repeats(SERIAL, arrays["eigenvectors"][:, order], copies.tolist())
            arrays["defective"] = np.array(flags, dtype=bool)[which]
        if version in (FORMAT_VERSION, _POINTS_VERSION) and "parameters" in arrays:
            each: dict[str, dict[str, Array]] = {}
            for name, array in arrays.items():
                each.setdefault(name.rpartition("/")[0], {})[name.rpartition("/")[2]] = array
            results = [_fields(each[str(i)]) for i in range(len(arrays["parameters"]))]
            return {
                "results": results,
                **{name: arrays[name] for name in ("parameters", "columns")},
            }
        if version in (1, FORMAT_VERSION):
            return _fields(arrays)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error
    except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError) as error:
        raise InputError(f"{path} is damaged, or is not a saved result ({error})") from error
    raise InputError(f"{path} has format version {version}, which needs a newer release")


def _fields(arrays: dict[str, Array]) -> dict[str, Any]:
    facts = json.loads(str(arrays["facts"]))
    region, kernels = from_description(facts["region"]), facts.get("kernels", [])
    return dict(
        eigenvectors=arrays["eigenvectors"],
        rejected=tuple(unpack_rejected(facts["rejected"])),
        surrogate=Surrogate(tuple(unpack_patches(arrays)), arrays["rhs"]),
        region=region,
        phases=tuple(complex(*z) for z in facts.get("phases", [])),
        kernels=tuple((x if region.is_real else complex(x, y), n) for x, y, n in kernels),
        **{name: arrays.get(name) for name in ("left_eigenvectors", "conditions")},
        **{name: arrays[name] for name in _SMALL},
        **{name: facts[name] for name in _FACTS},
    )


def pack_patches(patches: Iterable[Patch]) -> tuple[dict[str, Array], dict[str, Array]]:
    """The patches' small arrays, and those that have this rank's rows."""
    small: dict[str, Array] = {}
    rows = {}
    for i, patch in enumerate(patches):
        small |= {f"patch{i}_{name}": np.asarray(getattr(patch, name)) for name in _PATCH}
        rows[f"patch{i}_basis"] = patch.basis
    return small, rows


def unpack_patches(arrays: Mapping[str, Array]) -> list[Patch]:
    patches: list[Patch] = []
    while (prefix := f"patch{len(patches)}_") + "basis" in arrays:
        corners, anchor, *rest = (arrays[prefix + name] for name in _PATCH[:-1])
        dynamics, inputs, outputs = rest
        basis, rate = arrays[prefix + "basis"], arrays.get(prefix + "rate", np.array(0.0)).item()
        patches.append(Patch(corners, anchor.item(), dynamics, inputs, outputs, basis, rate))
    return patches


def repeats(comm: Comm, vectors: Array, multiplicities: list[int]) -> list[bool]:
    """Whether each eigenvalue's first vector comes again, which is how old files show a defect."""
    flags = []
    for block in np.split(vectors, np.cumsum(multiplicities, dtype=int), axis=1)[:-1]:
        differences = comm.allreduce(np.abs(block[:, 1:] - block[:, :1]).sum(axis=0))
        flags.append(bool(np.any(differences == 0)))
    return flags


def pack_rejected(rejected: Iterable[Rejected]) -> list[tuple[float, float, str]]:
    return [(float(z.real), float(z.imag), reason) for z, reason in rejected]


def unpack_rejected(packed: Iterable[tuple[float, float, str]]) -> list[Rejected]:
    return [Rejected(complex(real, imag), reason) for real, imag, reason in packed]
