"""The eigenvalues nearest to a target: a region round it widens until it holds enough of them.

Each round is an ordinary search with its own verdict, and starts from the last one's snapshots.
"""

from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from mri.errors import InputError, SingularError
from mri.linalg.factor import Factor
from mri.linalg.rows import RowMatrix
from mri.nearest import Nearest
from mri.parallel import Array, total
from mri.problems.protocol import Problem
from mri.result import Result
from mri.search import run
from mri.search.check.inertia import Inertia
from mri.search.findings import OutOfBudget
from mri.search.ledger import Ledger
from mri.search.memory import Memory
from mri.search.piece import Piece
from mri.surrogate import Rejected

_FARTHER = "not among the nearest"
_ROUNDS, _FASTEST = 24, 8
"""So many rounds, each at most so many times as wide, span about twenty orders of magnitude."""
_RETREATS, _TIGHT = 4, 1.3
"""After so many incomplete rounds, or one within this factor of a complete one, the search ends."""
_SPARE = 1.2
"""Each round aims at this multiple of the count, as another round costs more than that."""
_SECANTS, _VISIBLE = 8, 1e-3
"""A secant is lengthened so often until it shows this change, as T′ may vanish at the target."""
_NUDGE = 1e-11
"""T changes by this share from the target to the first shift, as it may be singular there."""


def search(
    problem: Problem, wanted: Nearest, options: run.Options, memory: Memory | None
) -> Result:
    """Collective."""
    with closing(Memory(same=True)) as own:
        memory = memory or own
        ledger = Ledger(problem.layout, options.budget, options.progress, memory=memory)
        free = options.count not in ("inertia", "winding")
        real = _is_real(problem, wanted, ledger) if free else options.count == "inertia"
        radius = _first_radius(problem, wanted, real, options, ledger)
        memory.learn(ledger.notes)
        best: tuple[Result, Array] | None = None
        found, growth, failures = -1, 2.0, 0
        lacking, spoilt = 0.0, np.inf  # Radii that hold too few, and whose search is incomplete.
        for _ in range(_ROUNDS):
            radius = float(f"{radius:.3g}")  # A checkpoint must meet the same regions again.
            if real and free and problem.degree is None:  # It may be linear only near the target.
                if not (real := _is_real(problem, wanted, ledger, radius)):
                    memory.vectors = None
                memory.notes.pop("definite pencil", None)
            region = wanted.region(radius, real)
            result = run.search(problem, region, _of_round(options, ledger, radius), memory)
            ledger.absorb(result.samples.tolist(), result.solves, {})
            ledger.extra += result.factorizations - len(result.samples)
            kept, reach = _nearest(result, wanted, options.tol)
            enough = len(kept) >= wanted.count
            if result.completeness == "incomplete":
                # What spoilt the search may lie beyond the eigenvalues that are wanted.
                if best is None or len(kept) >= len(best[1]):
                    best = result, kept
                spoilt, failures = radius, failures + 1
                radius = 1.03 * reach if enough else np.sqrt(max(lacking, spoilt / 1e3) * spoilt)
                if failures == _RETREATS or not (ledger.remaining and lacking < radius < spoilt):
                    return _concluded(*best, wanted, ledger)
                continue
            if (enough and reach <= radius) or _is_exhausted(problem, wanted, result, radius):
                break
            if best and spoilt < _TIGHT * radius:
                return _concluded(*best, wanted, ledger)
            growth = min(2 * growth, _FASTEST) if len(result.eigenvalues) == found else 1.0
            found, lacking = len(result.eigenvalues), radius
            # In d dimensions the number of eigenvalues grows like the radius to the d/2 or d.
            needed = np.clip((_SPARE * wanted.count / (found + 0.1)) ** 0.6, _TIGHT, 4)
            radius = min(radius * max(growth, needed), np.sqrt(radius * spoilt))
    return _concluded(result, kept, wanted, ledger)


def _of_round(options: run.Options, ledger: Ledger, radius: float) -> run.Options:
    folder = options.checkpoint and Path(options.checkpoint) / f"radius-{radius:g}"
    return options._replace(checkpoint=folder, budget=options.budget and int(ledger.remaining))


def _nearest(result: Result, wanted: Nearest, tol: float) -> tuple[Array, float]:
    """The indices of the nearest eigenvalues with all their ties, and how far those may reach."""
    distances = np.abs(result.eigenvalues - wanted.target)
    blur = 3 * result.errors + tol * np.abs(result.eigenvalues)
    order = np.argsort(distances, kind="stable")
    reaches = np.maximum.accumulate((distances + blur)[order])
    apart = np.flatnonzero((distances - blur)[order][1:] > reaches[:-1]) + 1
    number = apart[apart >= wanted.count].min(initial=len(order))
    return np.sort(order[:number]), float(reaches[:number].max(initial=0))


def _is_exhausted(problem: Problem, wanted: Nearest, result: Result, radius: float) -> bool:
    most = None if problem.degree is None else problem.degree * problem.layout.dimension
    return len(result.eigenvalues) == most or wanted.covers(radius)


def _concluded(result: Result, kept: Array, wanted: Nearest, ledger: Ledger) -> Result:
    others, reason = np.delete(result.eigenvalues, kept), result.reason
    if len(kept) < wanted.count:
        only = "only" if result.completeness != "incomplete" else "so far"
        reason = f"{only} {len(kept)} of the {wanted.count} wanted lie in {result.region}; {reason}"
    elif result.completeness != "incomplete":
        reason = f"they are the nearest of {len(result.eigenvalues)} in {result.region}; {reason}"
    return replace(
        result.select(kept),
        reason=reason,
        rejected=(*(Rejected(z, _FARTHER) for z in others.tolist()), *result.rejected),
        samples=np.array(ledger.samples),
        factorizations=ledger.factorizations,
        solves=ledger.solves,
    )


def _pencil_degree(problem: Problem) -> int | None:
    """d, if T is A + zᵈB."""
    if problem.degree and (terms := problem.terms):
        entries = problem.layout.comm.allreduce(np.array([term.nnz for term in terms]))
        return problem.degree if entries[-1] and not entries[1:-1].any() else None
    return None


def _is_real(problem: Problem, wanted: Nearest, ledger: Ledger, radius: float = 0) -> bool:
    """Whether T is a Hermitian pencil in z or z² whose eigenvalues are all real.

    A function is tested for that within `radius` of the target, if that is given.
    """
    if wanted.within and wanted.within.is_real:
        return True
    if wanted.target.imag or not problem.has_matrix or wanted.on_a_segment:
        return False
    counter, terms, line = Inertia(problem, ledger), problem.terms or [], wanted.sampling(True)
    if line is None:
        return False
    if (degree := _pencil_degree(problem)) != 2:
        piece = Piece.whole(wanted.region(radius, True) if radius else line)
        inside = [z.real for z in piece.generic(3, np.random.default_rng(0))]
        with suppress(InputError):  # A function need not be defined all along the line.
            if slope := counter.definite_slope(piece.lower.real, piece.upper.real, inside):
                ledger.note("definite pencil", slope)
                return True
    if degree not in (1, 2) or not all(RowMatrix(problem.layout, t).symmetries()[1] for t in terms):
        return False
    if degree == 1:  # As in buckling, the definite one may be the first.
        return bool(counter.sign(terms[0]))
    # The squares are real if B is definite, and not negative if T is definite just below 0.
    below = terms[0] - _nudge(problem, 0.0, 2) ** 2 * terms[2]
    return bool((sign := counter.sign(terms[2])) and counter.sign(below) == -sign)


def _nudge(problem: Problem, target: complex, degree: int) -> float:
    first, *_, last = (abs(term).sum(axis=1) for term in problem.terms or [])
    both = (first > 0) & (last > 0)
    # A geometric mean over the rows, since a penalty would dominate any norm.
    logarithm, rows = total(
        problem.layout.comm, [np.log(first[both] / last[both]).sum(), both.sum()]
    )
    ratio = np.exp(logarithm / rows) if rows else 0.0
    return float(max((_NUDGE * ratio) ** (1 / degree), 1e-5 * abs(target))) or 1.0


def _first_radius(
    problem: Problem, wanted: Nearest, real: bool, options: run.Options, ledger: Ledger
) -> float:
    start = wanted.start(real)
    least = 1.5 * abs(start - wanted.target)
    with suppress(SingularError, OutOfBudget):
        if degree := _pencil_degree(problem):
            step = _nudge(problem, start, degree)
            shift = start - step if real or not isinstance(start, complex) else start + step
            region = wanted.region(least + step, real)
            found = run.scout(problem, region, options, ledger, wanted.target, shift, wanted.count)
            beyond = found[found > 1.01 * found[: wanted.count].max(initial=0)]
            if len(found):
                last = found[: wanted.count][-1]
                return max(least, step, (last + beyond[0]) / 2 if len(beyond) else 1.1 * last)
        return max(least, _scale(problem, wanted, real, ledger))
    return max(least, 1e-3 * (abs(start) or 1))


def _scale(problem: Problem, wanted: Nearest, real: bool, ledger: Ledger) -> float:
    """The distance over which T⁻¹v changes by its own size, from a secant that is long enough."""
    layout, start = problem.layout, wanted.start(real)
    probe, least = layout.gaussian(0, 1, range(1)), 1.5 * abs(start - wanted.target)

    def response(z: complex) -> Array:
        ledger.spend([z])
        ledger.solves += 1
        if not problem.has_matrix:
            return problem.solve(z, probe)
        factor.factorize(sp.csr_array(problem.rows(z)))
        return factor.solve(probe)

    step, share = 1e-5 * (abs(start) or 1), 1.0
    with closing(Factor(layout)) as factor:
        for _ in range(_SECANTS):
            piece = Piece.whole(wanted.region(least + 3 * step, real))
            inwards = np.sign(piece.generic(1, np.random.default_rng(0))[0] - start).item()
            share = 0.0
            # Neither point is the target, which may be an eigenvalue.
            with suppress(SingularError):
                first, second = (response(piece.point(start + k * step * inwards)) for k in (1, 2))
                share = layout.comm.bcast(
                    np.divide(*layout.norms(np.hstack([second - first, first])))
                )
            if share > _VISIBLE or wanted.covers(least + 3 * step):
                break
            step *= min(10 * _VISIBLE / (share + 1e-300), 1e3)
    return float(step / share) if share > _VISIBLE else 1e-3 * (abs(start) or 1)
