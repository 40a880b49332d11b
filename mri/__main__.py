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
from mri.io.problem_file import ProblemFile, read_problem
from mri.io.vectors import read_eigenpairs
from mri.parallel import SERIAL, Comm, unlimited

_ALARMING = 1e-6
"""Plain residuals beyond this look like a failure, although they only reflect T's units."""


def _read(run: command.Run, heading: str) -> tuple[ProblemFile, mri.Split, Comm | None]:
    """The problem file, its problem, and the ranks over which to spread that."""
    has_petsc = run.comm is not SERIAL and importlib.util.find_spec("petsc4py") is not None
    if run.comm.size > 1 and not has_petsc:
        raise mri.InputError("several ranks need petsc4py: install the 'real' extra, or use one")
    file = run.on_root(lambda: read_problem(run.options.problem, heading))
    size = file.matrices[0].shape[0]
    where = f"{len(file.response.points):,} points" if file.response else file.region
    run.say(f"{run.options.problem}: {len(file.terms)} terms, {size:,} unknowns, {where}")
    for warning in file.warnings:
        run.warn(warning, grave=True)
    return file, mri.Split(file.matrices, file.functions), run.comm if has_petsc else None


def _solve(run: command.Run) -> None:
    file, problem, comm = _read(run, "region")
    result = run.solve(problem, file.region, count=file.count, comm=comm, inner=file.inner)
    with run.output() as folder:
        _write_result(run, folder, file, problem, result)


def _write_result(
    run: command.Run,
    folder: Path,
    file: ProblemFile,
    problem: mri.Split,
    result: mri.Result,
    further: dict[str, Any] | None = None,
) -> None:
    inputs = {"terms": file.terms, "constants": file.constants, "count": file.count}
    scaled = _scaled_residuals(run, problem, result)
    run.report(result, inputs | {"variable": file.variable}, scaled=scaled, further=further)
    saved = folder / "eigenpairs.npz"
    result.save(saved)
    if not run.on_root(lambda: matlab.write_eigenpairs(saved, saved.with_suffix(".mat"))):
        run.warn(f"the eigenvectors exceed a MATLAB file's 2 GiB, and are only in {saved.name}")
    run.plot("eigenvalues.png", result.plot)


def _verify(run: command.Run) -> None:
    file, problem, comm = _read(run, "region")
    pairs, size = run.options.pairs, file.matrices[0].shape[0]
    if run.on_root(lambda: _would_replace(run.options.out, pairs)):
        raise mri.InputError(f"the results would replace {pairs}; name another folder with --out")
    values, vectors = run.on_root(lambda: read_eigenpairs(pairs, size))
    checked = run.verify(
        problem, file.region, values, vectors, count=file.count, comm=comm, inner=file.inner
    )
    given = {"re": values.real, "im": values.imag, "valid": checked.valid, "flag": checked.flags}
    verdict = {
        "holds": bool(checked.holds),
        "summary": checked.summary,
        "given": [dict(zip(given, row, strict=True)) for row in zip(*given.values(), strict=True)],
        "missing": [{"re": z.real, "im": z.imag} for z in checked.missing],
    }
    with run.output() as folder:
        _write_result(run, folder, file, problem, checked.result, {"verification": verdict})
        run.write_csv("verification.csv", given)
        run.say(f"\nThe pairs in {pairs}:")
        for number, (z, flag) in enumerate(zip(values, checked.flags, strict=True), 1):
            run.say(f"{number:4}  {z:#.10g}  {flag}".rstrip())
        for z in checked.missing:
            run.say(f"missing: {z:#.10g}")
        run.conclude(checked.summary, checked.holds)


def _would_replace(out: Path, pairs: Path) -> bool:
    return pairs.resolve() in [(out / f"eigenpairs.{end}").resolve() for end in ("npz", "mat")]


def _response(run: command.Run) -> None:
    file, problem, comm = _read(run, "response")
    assert file.response is not None
    points, loads, outputs, factor, record = file.response
    for name, side in (("load", "load"), ("output", "outputs")):
        for number, source in enumerate(record[side], 1):
            run.say(f"  {name} {number}: {source}")
    load = loads * factor(0.0) if factor.is_constant else lambda z: loads * factor(z)
    options = {"outputs": outputs, "tol": run.options.tol, "budget": run.options.budget}
    response = run.response(problem, load, points, comm=comm, **options)
    points, values = response.points, response.values
    columns = {"z_re": points.real, "z_im": points.imag}
    for output, column in np.ndindex(values.shape[1:]):
        curve, name = values[:, output, column], f"output{output + 1}_load{column + 1}"
        columns |= {f"{name}_re": curve.real, f"{name}_im": curve.imag}
        columns |= {f"{name}_abs": np.abs(curve), f"{name}_degrees": np.angle(curve, deg=True)}
    columns |= {"residual": response.residuals, "flagged": response.flagged.astype(int)}
    data = {
        "points": {"re": points.real, "im": points.imag},
        "values": {"re": values.real, "im": values.imag},
        **{
            name: getattr(response, name)
            for name in ("residuals", "flagged", "converged", "summary")
        },
        "unknowns": len(loads),
    }
    inputs = {"terms": file.terms, "constants": file.constants, "variable": file.variable}
    with run.output():
        run.conclude(response.summary, response.converged)
        run.record(response, inputs | {"response": record}, data)
        run.write_csv("response.csv", columns)
        run.plot("response.png", lambda: response.plot(file.variable))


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
    response = commands.add_parser("response", help="compute a problem file's frequency response")
    response.add_argument("problem", type=Path, help="a TOML file with a [response] table")
    response.add_output_flags()
    response.add_response_flags()
    verify = commands.add_parser("verify", help="check that another solver's eigenpairs are all")
    verify.add_argument("problem", type=Path, help="a TOML file, as for solve")
    verify.add_argument("pairs", type=Path, help=".npz or .mat, with eigenvalues and eigenvectors")
    verify.add_output_flags()
    verify.add_search_flags(tol=1e-6)
    example = commands.add_parser("example", help="write a problem file and its matrices, to try")
    example.add_argument(
        "folder", type=Path, nargs="?", default="example", help="default: %(default)s"
    )
    work = {"solve": _solve, "response": _response, "verify": _verify, "example": _example}
    return command.main(parser, lambda run: work[run.options.command](run), arguments)


if __name__ == "__main__":
    sys.exit(main())
