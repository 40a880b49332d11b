"""Wrappers round the public entry points that turn T into cDTD, with c and D within ulps of 1.

That keeps symmetry, sparsity, exact zeros and smoothness in z. A `Solver` gets only the factor c.
Forms, PETSc and low-rank matrices get only another seed, and child processes are not reached.
"""

import inspect
from functools import partial, wraps

import numpy as np
import scipy.sparse as sp

import mri


class Shake:
    def __init__(self, number):
        self.number, self.active = number, True
        self.ulps = int(np.random.default_rng(number).choice([-3, -2, -1, 1, 2, 3]))

    def matrix(self, A):
        """cDAD, in the type and precision of A. Whatever is no plain matrix is left as it is."""
        if isinstance(A, float | complex):
            return self.scaled(A)
        plain = sp.issparse(A) or type(A) is np.ndarray
        if not plain or A.ndim != 2 or A.shape[0] != A.shape[1] or A.dtype.kind not in "iufc":
            return A
        A = A.astype(float) if A.dtype.kind in "iu" else A
        steps = np.random.default_rng([self.number, 1]).integers(-2, 3, A.shape[0])

        def times(entries, rows, columns):
            limits = np.finfo(entries.dtype)
            factors = 1 + limits.eps * (self.ulps + steps[rows] + steps[columns])
            with np.errstate(all="ignore"):
                return entries * factors.astype(limits.dtype)

        if not sp.issparse(A):
            return times(A, *np.indices(A.shape, sparse=True))
        entries = A.tocoo(copy=True)
        entries.data = times(entries.data, entries.row, entries.col)
        # SciPy cannot add all matrices that are converted to its diagonal format.
        return entries.asformat("csr" if A.format == "dia" else A.format)

    def scaled(self, value, power=1):
        """The value times a power of c, if it consists of floating-point numbers."""
        if not isinstance(value, float | complex | np.ndarray):
            return value
        if (dtype := np.asarray(value).dtype).kind not in "fc":
            return value
        with np.errstate(all="ignore"):
            return value * float(1 + power * self.ulps * np.finfo(dtype).eps)

    def problem(self, T):
        """A plain function is shaken here, and the other kinds when they are made."""
        if inspect.isroutine(T) or isinstance(T, partial | np.ufunc):
            return lambda z: self.matrix(T(z))
        return T

    def install(self, patch):
        solve, track = mri.solve, mri.track
        split, solver = mri.Split.__init__, mri.Solver.__init__

        @wraps(solve)
        def shaken_solve(problem, region, *arguments, **options):
            if self.active:
                problem = self.problem(problem)
                if len(arguments) < 3:  # The third is the seed.
                    options.setdefault("seed", self.number)
            return solve(problem, region, *arguments, **options)

        @wraps(track)
        def shaken_track(family, *arguments, **options):
            if not (self.active and callable(family)):
                return track(family, *arguments, **options)
            options.setdefault("seed", self.number)
            return track(lambda p: self.problem(family(p)), *arguments, **options)

        @wraps(split)
        def shaken_split(made, *arguments, **options):
            split(made, *arguments, **options)
            if self.active:
                made.matrices = tuple(map(self.matrix, made.matrices))

        @wraps(solver)
        def shaken_solver(made, solve, size, comm=None, apply=None):
            def times(function, power):
                if not (self.active and callable(function)):
                    return function
                return lambda z, block: self.scaled(function(z, block), power)

            solver(made, times(solve, -1), size, comm, times(apply, 1))

        patch.setattr(mri, "solve", shaken_solve)
        patch.setattr(mri, "track", shaken_track)
        patch.setattr(mri.Split, "__init__", shaken_split)
        patch.setattr(mri.Solver, "__init__", shaken_solver)
