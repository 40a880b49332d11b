"""A `Split`, or a sum of problems, with its matrices spread over the ranks.

A low-rank part is kept sparse by bordering: A + UVᴴ becomes [[A, U], [Vᴴ, −I]], which has the same
determinant up to its sign, and the null vectors (x, Vᴴx). The last rank has the further unknowns.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from mri.errors import InputError, NotFiniteError
from mri.linalg.layout import Layout
from mri.linalg.rows import Pattern, Rows, common_type
from mri.parallel import SERIAL, Array, Comm, together, total, unlimited
from mri.problems.function import at_float_or_complex
from mri.problems.lowrank import Entries, entries, template
from mri.problems.protocol import Problem, call, is_petsc, layout_of
from mri.problems.split import Polynomial, Split

_FORMED = 400
"""A low-rank part is multiplied out if it is no larger than a dense matrix of this size."""


class Combination(Problem):
    """The sum of the parts, whose functions are called at `z` to learn their size. Collective.

    The `host`, or else the first `Form` among the parts, gives the layout and boundary conditions.
    """

    def __init__(
        self, parts: Sequence[Any], z: complex, comm: Comm | None, host: Problem | None = None
    ) -> None:
        parts = [p if isinstance(p, Problem) or _is_function(p) else Polynomial([p]) for p in parts]
        self._forms = [part for part in parts if isinstance(part, Problem)]
        self._host = host = host or next(iter(self._forms), None) or _bare(parts, z, comm)
        self._functions: list[Callable[[complex], Array]] = []
        self._varying: list[Callable[[complex], Entries]] = []
        fixed = [(getattr(part, "degree", None), self._add(part)) for part in parts]
        terms = [term for _, own in fixed for term in own]
        if all(degree is not None for degree, _ in fixed):
            self.degree = degree = max(len(own) for _, own in fixed) - 1
            terms = [
                Entries.sum([own[k] for _, own in fixed if k < len(own)]) for k in range(degree + 1)
            ]
            self._functions = self._functions[int(np.argmax([len(own) for _, own in fixed])) :][:1]
        self._fixed, self.layout = terms, host.layout
        factors = [term for term in (*terms, *(f(z) for f in self._varying)) if term.rank]
        self._rank = sum(term.rank for term in factors)
        if factors and _is_costly(host.layout, Entries.sum(factors)):
            self.border, self.layout = self._rank, _bordered(host.layout, self._rank)
        if not self._varying:
            self.terms = self._terms = self._sparse_terms(terms)
            self._pattern = Pattern(self._terms)

    @property
    def plain(self) -> Problem:
        return self._host

    def coefficients(self, z: complex) -> Array:
        values = [function(z) for function in self._functions]
        if self.border and self.terms and self.degree is None:
            values.append(np.ones(1))
        return values[0] if len(values) == 1 else np.concatenate([[], *values])

    def rows(self, z: complex) -> sp.csr_array:
        values = together(self.layout.comm, lambda: self.coefficients(z))
        if self.terms:
            return self._pattern.combine(values[:, None], [t.data[None] for t in self._terms])
        scaled = [
            Entries(f * a, u, f * v) for f, (a, u, v) in zip(values, self._fixed, strict=True)
        ]
        whole = Entries.sum(scaled + [function(z) for function in self._varying])
        if whole.rank != self._rank:
            raise InputError(f"the low-rank part of T(z) has another number of columns at z = {z}")
        return self._sparse_terms([whole])[0]

    def derivative(self, constant: Any) -> Callable[[complex], Rows] | None:
        slopes = [slope for form in self._forms if (slope := form.derivative(constant))]
        if not slopes:
            return self._host.derivative(constant)
        return lambda z: sum(self._host.constrained(sp.csr_array(slope(z))) for slope in slopes)

    def _add(self, part: Any) -> list[Entries]:
        """Note the part's coefficients and return its terms; or note it as a black box."""
        host, comm = self._host, self._host.layout.comm
        if isinstance(part, Split):
            terms = [entries(matrix, host, f"matrix {k}") for k, matrix in enumerate(part.matrices)]
            for k, term in enumerate(terms):
                if comm.allreduce(int(not term.is_finite)):
                    raise InputError(f"matrix {k} holds NaN or infinity")
                term.rows.eliminate_zeros()
            self._functions.append(part.coefficients)
            return terms
        if not isinstance(part, Problem):
            self._varying.append(partial(at_float_or_complex, partial(self._evaluate, part)))
            return []
        if not part.has_matrix:
            raise InputError("a Solver has no matrix, so nothing can be added to it")
        fits = part.layout.local == host.layout.local and part.phases() in ((), host.phases())
        if comm.allreduce(int(not (fits and np.all(part.layout.free >= host.layout.free)))):
            raise InputError("an added Form must have the first's space, and no further conditions")

        def taken(rows: sp.csr_array) -> Entries:
            return Entries.of(rows if part is host else host.constrained(rows))

        if part.terms is None:
            self._varying.append(lambda z: taken(part.rows(z)))
            return []
        self._functions.append(part.coefficients)
        return list(map(taken, part.terms))

    def _evaluate(self, function: Callable[[complex], Any], z: complex) -> Entries:
        comm = self._host.layout.comm
        value = entries(together(comm, lambda: call(function, z)), self._host, f"T(z) at z = {z}")
        if comm.allreduce(int(not value.is_finite)):
            raise NotFiniteError(f"T(z) holds NaN or infinity at z = {z}")
        return value

    def _sparse_terms(self, terms: list[Entries]) -> list[sp.csr_array]:
        """Each term keeps its Vᴴ. U and −I join the constant term, which is made if need be."""
        comm, plain, rank = self.layout.comm, self._host.layout, self.border
        if not self._rank:
            return [_sorted(comm, term.rows) for term in terms]
        wide = [sp.vstack(unlimited(comm).allgather(term.right), "csr").T for term in terms]
        if not rank:
            return [_sorted(comm, t.rows + t.left @ v) for t, v in zip(terms, wide, strict=True)]
        own = slice(self.layout.local - plain.local)

        def bordered(rows: Any, left: Any, below: Any, corner: float) -> sp.csr_array:
            lower = sp.hstack([below, corner * sp.eye_array(rank)], "csr")[own]
            return sp.vstack([sp.hstack([rows, left], "csr"), lower], "csr")

        places = np.cumsum([0, *(term.rank for term in terms)])
        nothing, matrices = sp.csr_array((plain.local, rank)), []
        for term, v, place in zip(terms, wide, places, strict=False):
            below = sp.eye_array(rank, term.rank, k=-place) @ v
            matrices.append(bordered(term.rows, nothing, below, 0))
        lefts = sp.hstack([term.left for term in terms])
        empty = sp.csr_array((plain.local, plain.size)), sp.csr_array((rank, plain.size))
        constant = bordered(empty[0], lefts, empty[1], -1)
        if self._varying or self.degree is not None:
            matrices[0] = matrices[0] + constant
        else:
            matrices.append(constant)
        for matrix in matrices:
            matrix.eliminate_zeros()
        return [_sorted(comm, matrix) for matrix in matrices]


def _is_function(part: Any) -> bool:
    return callable(part) and not (is_petsc(part) or hasattr(part, "shape"))


def _bare(parts: Sequence[Any], z: complex, comm: Comm | None) -> Problem:
    """With the layout of a PETSc matrix among the parts, or else of the first matrix."""
    matrices = [m for part in parts if isinstance(part, Split) for m in part.matrices]
    matrices = matrices or [together(comm or SERIAL, lambda: call(parts[0], z))]
    # A bare low-rank matrix cannot tell whether it has all rows or this rank's.
    matrices.sort(key=lambda m: (not is_petsc(template(m)), template(m) is not m))
    host = Problem()
    host.layout = layout_of(template(matrices[0]), comm, "matrix 0")
    return host


def _is_costly(layout: Layout, factors: Entries) -> bool:
    counts = [np.bincount(side.indices, minlength=factors.rank) for side in factors[1:]]
    left, right = total(layout.comm, np.array(counts, float))
    return bool(min(left @ right, layout.dimension**2) > _FORMED**2)


def _bordered(layout: Layout, rank: int) -> Layout:
    extra = rank if layout.comm.rank == layout.comm.size - 1 else 0
    ids = np.append(layout.ids, -1 - np.arange(extra))
    return Layout.of(layout.comm, len(ids), ids, np.append(layout.free, np.ones(extra, bool)))


def _sorted(comm: Comm, rows: Any) -> sp.csr_array:
    rows = sp.csr_array(rows)
    rows.sum_duplicates()
    return common_type(comm, rows)
