"""A result as one .npz file of plain arrays."""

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
"""Version 1 has no "defective" and no "kernels", and its patches have no rate."""

_SMALL = ("eigenvalues", "residuals", "errors", "samples", "defective")
_FACTS = ("completeness", "reason", "factorizations", "solves", "unknowns")
_PATCH = ("corners", "anchor", "dynamics", "inputs", "outputs", "rate")


def save(result: Any, path: Path) -> None:
    """Replace the file only once the new one is whole. Collective."""
    comm = result.comm
    small, rows = pack_patches(result.surrogate.patches)
    rows |= {"eigenvectors": result.eigenvectors, "rhs": result.surrogate.rhs}
    parts = {name: unlimited(comm).gather(array) for name, array in rows.items()}
    facts = {name: getattr(result, name) for name in _FACTS}
    facts |= {"region": describe(result.region), "rejected": pack_rejected(result.rejected)}
    facts["kernels"] = [(z.real, z.imag, dimension) for z, dimension in result.kernels]
    small |= {name: getattr(result, name) for name in _SMALL}
    small |= {"format_version": np.array(FORMAT_VERSION), "facts": np.array(json.dumps(facts))}

    def write() -> None:
        whole = {name: np.concatenate(parts.pop(name)) for name in rows}
        partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
        try:
            with partial.open("wb") as file:
                np.savez(file, **small, **whole)  # type: ignore[arg-type]
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    on_root(comm, write)


def read(path: str | Path) -> dict[str, Any]:
    """The fields of the saved `Result`."""
    try:
        with open(path, "rb") as file:
            arrays: dict[str, Any] = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
        version = int(arrays["format_version"])
        if version == 1:
            _, which, copies = np.unique(arrays["eigenvalues"], False, True, True)
            order = np.argsort(which, kind="stable")
            flags = repeats(SERIAL, arrays["eigenvectors"][:, order], copies.tolist())
            arrays["defective"] = np.array(flags, dtype=bool)[which]
        if version in (1, FORMAT_VERSION):
            facts = json.loads(str(arrays["facts"]))
            region = from_description(facts["region"])
            kernels = [
                (x if region.is_real else complex(x, y), n) for x, y, n in facts.get("kernels", [])
            ]
            return dict(
                kernels=tuple(kernels),
                eigenvectors=arrays["eigenvectors"],
                rejected=tuple(unpack_rejected(facts["rejected"])),
                surrogate=Surrogate(tuple(unpack_patches(arrays)), arrays["rhs"]),
                region=region,
                **{name: arrays[name] for name in _SMALL},
                **{name: facts[name] for name in _FACTS},
            )
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error
    except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError) as error:
        raise InputError(f"{path} is damaged, or is not a saved result ({error})") from error
    raise InputError(f"{path} has format version {version}, which needs a newer release")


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
