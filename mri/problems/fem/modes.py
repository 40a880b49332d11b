"""The modes of a form as files for ParaView."""

from pathlib import Path
from typing import Any

import numpy as np

from mri.errors import InputError
from mri.parallel import Array, on_root
from mri.paraview import Grid, write_series
from mri.problems.fem.model import Model


class Modes:
    """Those of a result, on a grid for each of the model's meshes. All is collective."""

    def __init__(self, model: Model, result: Any) -> None:
        self._model, self._result, comm = model, result, model.layout.comm
        if not hasattr(result, "eigenvectors"):
            raise InputError(f"result must be what mri.solve returned, not {type(result).__name__}")
        if comm.allreduce(int(len(result.eigenvectors) != model.layout.local)):
            raise InputError("the result is of another problem, or its rows are on other ranks")
        imaginary = np.imag(result.eigenvectors).any() or np.imag(result.phases).any()
        self._complex = bool(comm.allreduce(int(imaginary)))
        spaces = model.constraints.spaces.all
        meshes = list(dict.fromkeys(space.ufl_domain() for space in spaces))
        self._places = [meshes.index(space.ufl_domain()) for space in spaces]
        self._grids = [Grid([s for s in spaces if s.ufl_domain() == mesh]) for mesh in meshes]

    def write(self, path: Path) -> None:
        if path.suffix not in (".vtu", ".pvd"):
            raise InputError(
                f"{str(path)!r} must end in .vtu, for all modes in one file, or in .pvd, for one "
                "in each time step"
            )
        (self._write_together if path.suffix == ".vtu" else self._write_series)(path)

    def _write_together(self, path: Path) -> None:
        eigenvalues = self._result.eigenvalues
        arrays: list[dict[str, Array]] = [{} for _ in self._grids]
        for index in range(len(eigenvalues)):
            for known, new in zip(arrays, self._arrays(index, _name(index)), strict=True):
                known |= new
        facts = _parts("eigenvalues", eigenvalues, np.iscomplexobj(eigenvalues))
        for grid, name, data in zip(self._grids, self._files(path.stem), arrays, strict=True):
            grid.write(path.with_name(name), data, facts)

    def _write_series(self, path: Path) -> None:
        eigenvalues, steps = self._result.eigenvalues, []
        for index in range(len(eigenvalues)):
            facts = _parts("eigenvalue", eigenvalues[[index]], np.iscomplexobj(eigenvalues))
            names, arrays = self._files(f"{path.stem}/{_name(index)}"), self._arrays(index, "mode")
            for grid, name, data in zip(self._grids, names, arrays, strict=True):
                grid.write(path.parent / name, data, facts)
            steps.append(names)

        def save() -> None:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_series(path, steps)

        on_root(self._model.layout.comm, save)

    def _files(self, stem: str) -> list[str]:
        return [f"{stem}.vtu", *(f"{stem}_mesh{i}.vtu" for i in range(1, len(self._grids)))]

    def _arrays(self, index: int, name: str) -> list[dict[str, Array]]:
        """The fields of one mode by name, for each grid."""
        mode = self._model.function(self._result.eigenvectors[:, index], self._result.phases)
        functions = mode if isinstance(mode, tuple) else (mode,)
        fields = [
            (place, values)
            for place, function in zip(self._places, functions, strict=True)
            for values in self._grids[place].values(function)
        ]
        arrays: list[dict[str, Array]] = [{} for _ in self._grids]
        for number, (place, values) in enumerate(fields):
            label = f"{name}_field{number}" if len(fields) > 1 else name
            arrays[place] |= _parts(label, values, self._complex)
        return arrays


def _name(index: int) -> str:
    return f"mode_{index + 1:03d}"


def _parts(name: str, values: Array, is_complex: bool) -> dict[str, Array]:
    """VTK has no complex numbers."""
    if is_complex:
        return {f"{name}_real": values.real, f"{name}_imag": values.imag}
    return {name: values.real}
