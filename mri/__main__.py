"""`python -m mri`: solve a problem that is given as matrix files."""

import importlib.util
import shlex
import sys
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

import mri
from mri import command
from mri.io import matlab
from mri.io.problem_file import read_problem
from mri.parallel import SERIAL, unlimited

_ALARMING = 1e-6
"""Plain residuals beyond this look like a failure, although they only reflect T's units."""


def _solve(run: command.Run) -> None:
    has_petsc = run.comm is not SERIAL and importlib.util.find_spec("petsc4py") is not None
    if run.comm.size > 1 and not has_petsc:
        raise mri.InputError("several ranks need petsc4py: install the 'real' extra, or use one")
    file = run.on_root(lambda: read_problem(run.options.problem))
    size = file.matrices[0].shape[0]
    run.say(f"{run.options.problem}: {len(file.terms)} terms, {size:,} unknowns, {file.region}")
    for warning in file.warnings:
        run.warn(warning, grave=True)
    problem = mri.Split(file.matrices, file.functions)
    comm = run.comm if has_petsc else None
    result = run.solve(problem, file.region, count=file.count, comm=comm, inner=file.inner)
    with run.output() as folder:
        inputs = {"terms": file.terms, "constants": file.constants, "count": file.count}
        scaled = _scaled_residuals(run, problem, result)
        run.report(result, inputs | {"variable": file.variable}, scaled=scaled)
        saved = folder / "eigenpairs.npz"
        result.save(saved)
        if not run.on_root(lambda: matlab.write_eigenpairs(saved, saved.with_suffix(".mat"))):
            run.warn(f"the eigenvectors exceed a MATLAB file's 2 GiB, and are only in {saved.name}")
        run.plot("eigenvalues.png", result.plot)


def _scaled_residuals(run: command.Run, problem: mri.Split, result: mri.Result) -> Any:
    """‖T(λ)w‖₂ / ‖w‖₂ with each row divided by its terms' size, so that penalties count alike.

    None unless the plain residuals look like a failure, and these do not.
    """
    if not np.any(result.residuals > _ALARMING):
        return None
    parts = unlimited(result.comm).gather(result.eigenvectors)

    def compute() -> list[float]:
        sizes = np.array([abs(matrix).sum(axis=1) for matrix in problem.matrices])
        norms = []
        for z, vector in zip(result.eigenvalues.tolist(), np.concatenate(parts).T, strict=True):
            factors = problem.coefficients(z)
            image = factors @ np.array([matrix @ vector for matrix in problem.matrices])
            image /= np.linalg.norm(vector)
            norms.append(float(np.linalg.norm(image / (np.abs(factors) @ sizes + 1e-300))))
        return norms

    scaled = run.on_root(compute)
    return scaled if max(scaled) <= _ALARMING else None


def _example(run: command.Run) -> None:
    folder = run.options.folder
    shipped = resources.files("mri.io") / "example"
    contents = {folder / file.name: file.read_bytes() for file in shipped.iterdir()}

    def copy() -> None:
        for path, content in contents.items():
            if path.exists() and path.read_bytes() != content:
                raise mri.InputError(f"{path} exists and would be lost; name another folder")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise mri.InputError(f"cannot make the folder {folder}: {error.strerror}") from None
        for path, content in contents.items():
            path.write_bytes(content)

    run.on_root(copy)
    problem = shlex.quote(str(folder / "problem.toml"))
    run.say(f"Wrote an example. Solve it with: python -m mri solve {problem}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code. Collective over all ranks."""
    parser = command.Parser(prog="python -m mri", description=mri.__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    solve = commands.add_parser("solve", help="find every eigenvalue of a problem file")
    solve.add_argument("problem", type=Path, help="a TOML file with a region and the terms of T(z)")
    solve.add_output_flags()
    solve.add_search_flags()
    example = commands.add_parser("example", help="write a problem file and its matrices, to try")
    example.add_argument(
        "folder", type=Path, nargs="?", default="example", help="default: %(default)s"
    )
    work = {"solve": _solve, "example": _example}
    return command.main(parser, lambda run: work[run.options.command](run), arguments)


if __name__ == "__main__":
    sys.exit(main())
