"""PETSc's iterative solvers, as the user's -ksp_type and -pc_type choose them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from mri.errors import InputError, IterationError
from mri.linalg.layout import Layout
from mri.linalg.petsc import System
from mri.parallel import Array

_INEXACT_RTOL, _EXACT_RTOL = 1e-2, 1e-11
"""The relative tolerances of an inexact solve and of any other, unless -ksp_rtol is given."""
_MOST_ITERATIONS = 500
_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.startswith("DIVERGED")}


class Iterative(System):
    """A backend whose "factors" are a preconditioner. The Krylov method is GMRES by default."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._ksp: Any = None

    def factorize(self, rows: sp.csr_array, symmetric: bool, inexact: bool = False) -> None:
        self.close()
        self._load(rows, symmetric)
        self._ksp = PETSc.KSP().create(self._comm)
        self._ksp.setOperators(self._matrix)
        self._ksp.setTolerances(
            _INEXACT_RTOL if inexact else _EXACT_RTOL, 0, max_it=_MOST_ITERATIONS
        )
        try:
            self._ksp.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc does not accept the options {_chosen_options()}") from error
        self._attempt(self._ksp.setUp)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        def iterate(b: Any, x: Any) -> None:
            (self._ksp.solveTranspose if transposed else self._ksp.solve)(b, x)
            if (reason := self._ksp.getConvergedReason()) < 0:
                steps = self._ksp.getIterationNumber()
                raise failure(f"ended with {_REASONS.get(reason)} after {steps} iterations")

        return self._in_scalars(lambda block: self._by_column(iterate, block), rhs)

    def precondition(self, rhs: Array) -> Array:
        """One application of the preconditioner, which unlike a solve is a linear map."""
        return self._in_scalars(lambda block: self._by_column(self._ksp.getPC().apply, block), rhs)

    def pivot_more(self) -> bool:
        return False

    def inertia(self) -> None:
        return None

    def work(self) -> tuple[float, float]:
        """Return a nominal cost, as a preconditioner has no count of entries or flops."""
        entries = 10.0 * self._comm.allreduce(self._analysed.nnz)
        return entries, 0.0

    def close(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = None
        super().close()

    def _by_column(self, apply: Callable[[Any, Any], None], block: Array) -> Array:
        result = np.empty(block.shape, PETSc.ScalarType, "F")
        x, b = self._matrix.createVecs()
        try:
            for j in range(block.shape[1]):
                b.array_w[:] = block[:, j]
                self._attempt(apply, b, x)
                result[:, j] = x.array_r
        finally:
            b.destroy()
            x.destroy()
        if self._comm.allreduce(int(not np.isfinite(result.sum()))):
            raise failure("gave NaN or infinity")
        return result

    def _attempt(self, action: Callable[..., None], *arguments: Any) -> None:
        try:
            action(*arguments)
        except PETSc.Error as error:
            raise failure(f"stopped with PETSc's error {error.ierr}") from error


def has_method() -> bool:
    """Whether the user has chosen a Krylov method, and not only a preconditioner."""
    return "ksp_type" in PETSc.Options()


def failure(what: str) -> IterationError:
    """Make the error for a failed iteration, which names the options and the remedy."""
    return IterationError(
        f"the preconditioner fails: the iteration with {_chosen_options()} {what}; "
        "choose another, or leave those options out to factorize T"
    )


def _chosen_options() -> str:
    options = PETSc.Options()
    return " ".join(f"-{k} {options.getString(k)}" for k in ("ksp_type", "pc_type") if k in options)
