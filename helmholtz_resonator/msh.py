"""Read a user's Gmsh mesh file.

Gmsh runs as a script any file that it does not recognise, and the `.opt` file beside any that it
does; a damaged file can crash it. So it reads only a checked copy, in a process of its own.
"""

import codecs
import dataclasses
import os
import re
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import mri
from helmholtz_resonator import meshing

_SECTIONS = (
    "MeshFormat", "PhysicalNames", "Entities", "PartitionedEntities", "Nodes", "ParametricNodes",
    "Elements",
)  # fmt: skip
_HEADER = re.compile(rb"\$MeshFormat\r?\n(\S+) ([01]) ")
_NOT_A_NUMBER = re.compile(r"[^-+.\deE \n]")
_NOT_MSH = "this is not a Gmsh mesh file of format 2.2 or 4.1; make one with `gmsh -2 FILE.geo`"


def read(path: Path) -> meshing.Triangulation:
    """The triangulation in a file of format 2.2 or 4.1, text or binary."""
    try:
        if path.exists() and not path.is_file():
            raise mri.InputError("this is not a file")
        content = path.read_bytes()
    except OSError as error:
        raise mri.InputError(f"cannot read it: {error.strerror}") from None
    header = _HEADER.match(content)
    if not (header and header[2] == b"1"):
        content = _tidy(content)
        header = _HEADER.match(content)
    if not header:
        raise mri.InputError(_NOT_MSH)
    if not re.fullmatch(rb"2(\.[012]0*)?|4\.10*", header[1]):
        version = header[1][:20].decode(errors="replace")
        raise mri.InputError(f"format {version!r} is not supported; save it as 2.2 or 4.1")
    for name in ("Nodes", "Elements"):
        if not re.search(rf"\$End(Parametric)?{name}".encode(), content):
            raise mri.InputError(f"there is no $End{name}: the file is cut short or has no mesh")
    return _parse_apart(content)


def _tidy(content: bytes) -> bytes:
    """The mesh's sections of a text file, as Gmsh itself would have written them."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    known = {f"${name.lower()}": name for name in _SECTIONS}
    lines, section = [], None
    for number, raw in enumerate(content.decode(encoding, errors="replace").splitlines(), 1):
        line = " ".join(raw.split())
        if section is None:
            if section := known.get(line.lower()):
                lines.append(f"${section}")
        elif line.lower() == f"$end{section.lower()}":
            lines.append(f"$End{section}")
            section = None
        elif line:
            if section != "PhysicalNames" and _NOT_A_NUMBER.search(line):
                line = re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", line)
                # Gmsh would read up to the stray character and carry on with a wrong number.
                if _NOT_A_NUMBER.search(line):
                    raise mri.InputError(f"line {number} must hold only numbers: {line[:60]!r}")
            lines.append(line)
    return "\n".join([*lines, ""]).encode()


def _parse_apart(content: bytes) -> meshing.Triangulation:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "mesh.msh").write_bytes(content)
        search_path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
        threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        try:
            child = subprocess.run(
                [sys.executable, "-m", "helmholtz_resonator.msh"],
                cwd=folder,
                env={**os.environ, **threads, "PYTHONPATH": search_path},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=60 + len(content) / 1e6,
            )
        except subprocess.TimeoutExpired:
            raise mri.InputError("Gmsh did not finish reading it; it is probably damaged") from None
        if (folder / "refusal").exists():
            raise mri.InputError((folder / "refusal").read_text(encoding="utf-8"))
        if child.returncode < 0:
            raise mri.InputError("Gmsh crashed on reading it; it is probably damaged")
        if child.returncode:
            raise OSError(f"cannot run Gmsh: {child.stderr.decode(errors='replace')[-300:]}")
        with np.load(folder / "mesh.npz") as arrays:
            return meshing.Triangulation(**{**arrays, "gmsh_type": int(arrays["gmsh_type"])})


def _convert() -> None:
    """The child process: turn mesh.msh into mesh.npz, or write why not."""
    # A damaged count must not make Gmsh claim the node's memory.
    cap = 2**30 + 100 * Path("mesh.msh").stat().st_size
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    if soft == resource.RLIM_INFINITY or soft > cap:
        resource.setrlimit(resource.RLIMIT_DATA, (cap, hard))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with meshing.gmsh_model() as model:
        try:
            meshing.gmsh.merge("mesh.msh")
            mesh = meshing.extract(model)
        except Exception as error:  # Gmsh raises nothing more specific.
            text = str(error)
            if not isinstance(error, mri.InputError):
                detail = text.replace("Error loading 'mesh.msh'", "") or "its counts do not match"
                text = f"Gmsh cannot read it ({detail}); it is probably damaged"
            Path("refusal").write_text(text, encoding="utf-8", errors="replace")
            return
    np.savez("mesh.npz", **dataclasses.asdict(mesh))


if __name__ == "__main__":
    _convert()
