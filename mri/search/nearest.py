"""Find the eigenvalues nearest to a target, by widening a region until it holds enough of them.

Each round is an ordinary search with its own verdict, and starts from the last one's snapshots.
"""

from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from mri.check.gate import FAILURES
from mri.check.inertia import Inertia
from mri.errors import InputError, SingularError
from mri.linalg.factor import Factor, wants_inexact
from mri.linalg.rows import RowMatrix
from mri.nearest import Nearest
from mri.parallel import Array, total
from mri.problems.protocol import Problem
from mri.problems.structure import Structure, combined
from mri.regions import Interval
from mri.result import Result
from mri.search import teams
from mri.search.driver import Driver
from mri.search.finders import scout
from mri.search.ledger import Ledger
from mri.search.options import Options
from mri.search.piece import Piece
from mri.surrogate import Rejected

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
    problem: Problem, wanted: Nearest, options: Options, driver: Driver, word: str = "nearest"
) -> Result:
    """Search ever wider regions. `word` describes the eigenvalues in the reason. Collective."""
    ledger, free = driver.ledger, options.count not in ("inertia", "winding")
    real = _is_real(problem, wanted, ledger) if free else options.count == "inertia"
    radius = _first_radius(problem, wanted, real, options, driver)
    best: tuple[Result, Array] | None = None
    found, growth, failures = -1, 2.0, 0
    lower, upper = 0.0, np.inf  # The first radius holds too few, and the second was incomplete.
    for attempt in range(_ROUNDS):
        radius = rounded(radius, radius / 100) if attempt else radius
        if real and free and problem.degree is None:  # It may be a pencil only near the target.
            real = _is_real(problem, wanted, ledger, radius)
        folder = options.checkpoint and Path(options.checkpoint) / f"radius-{radius:.12g}"
        result = driver.search(wanted.region(radius, real), folder)
        distances = np.abs(result.eigenvalues - wanted.target)
        kept, reach = least(result, distances, wanted.count, options.tol)
        enough = len(kept) >= wanted.count
        if result.completeness == "incomplete":
            # The cause may lie beyond the eigenvalues that are wanted, so try a smaller region.
            if best is None or len(kept) >= len(best[1]):
                best = result, kept
            upper, failures = radius, failures + 1
            radius = 1.03 * reach if enough else np.sqrt(max(lower, upper / 1e3) * upper)
            if failures == _RETREATS or not (ledger.remaining and lower < radius < upper):
                return _concluded(*best, wanted, ledger, word)
            continue
        if (enough and reach <= radius) or _is_exhausted(problem, wanted, result, radius):
            break
        if best and upper < _TIGHT * radius:
            return _concluded(*best, wanted, ledger, word)
        growth = min(2 * growth, _FASTEST) if len(result.eigenvalues) == found else 1.0
        found, lower = len(result.eigenvalues), radius
        # In d dimensions the number of eigenvalues grows like the radius to the d/2 or d.
        needed = (_SPARE * wanted.count / (found + 0.1)) ** 0.6
        needed = np.clip(needed, _TIGHT, 1.6 if found else 4)
        radius = min(radius * max(growth, needed), np.sqrt(radius * upper))
    return _concluded(result, kept, wanted, ledger, word)


def rounded(radius: float, slack: float) -> float:
    """Round to within `slack`, so that a restart from a checkpoint meets the same regions."""
    return round(float(radius), -int(np.floor(np.log10(slack))))


def least(result: Result, keys: Array, count: int, tol: float) -> tuple[Array, float]:
    """Return the indices of the `count` least keys and their ties, and a bound on those keys."""
    margin = 3 * result.errors + tol * np.abs(result.eigenvalues)
    order = np.argsort(keys, kind="stable")
    reaches = np.maximum.accumulate((keys + margin)[order])
    apart = np.flatnonzero((keys - margin)[order][1:] > reaches[:-1]) + 1
    number = apart[apart >= count].min(initial=len(order))
    return np.sort(order[:number]), float(reaches[:number].max(initial=0))


def _is_exhausted(problem: Problem, wanted: Nearest, result: Result, radius: float) -> bool:
    most = None if problem.degree is None else problem.degree * problem.layout.dimension
    return len(result.eigenvalues) == most or wanted.covers(radius)


def concluded(result: Result, kept: Array, count: int, word: str) -> Result:
    """Cut the result down to the `kept` eigenvalues, and say so in its reason."""
    others, reason = np.delete(result.eigenvalues, kept), result.reason
    if len(kept) < count:
        only = "only" if result.completeness != "incomplete" else "so far"
        reason = f"{only} {len(kept)} of the {count} wanted lie in {result.region}; {reason}"
    elif result.completeness != "incomplete":
        which = f"the {word} among the {len(result.eigenvalues)}" if len(others) else "all"
        subject = "it is" if len(kept) == 1 else "they are"
        reason = f"{subject} {which} that the search found in {result.region}; {reason}"
    passed = (Rejected(z, f"not among the {word}") for z in others.tolist())
    return replace(result.select(kept), reason=reason, rejected=(*passed, *result.rejected))


def _concluded(result: Result, kept: Array, wanted: Nearest, ledger: Ledger, word: str) -> Result:
    """Conclude with the result of any round, but with the cost of them all."""
    return replace(
        concluded(result, kept, wanted.count, word),
        samples=np.array(ledger.samples),
        factorizations=ledger.factorizations,
        solves=ledger.solves,
    )


def _pencil(problem: Problem, piece: Piece) -> tuple[int, sp.csr_array, sp.csr_array] | None:
    """Return p, A and B, if T is the sum A + zᵖB."""
    structure = Structure.of(problem, piece.spread(12))
    if structure.power is None or structure.pencil is None or structure.polynomial is None:
        return None
    factor = structure.polynomial[structure.power, structure.pencil.index]
    return (
        structure.power,
        combined(problem, structure.pencil.base),
        combined(problem, factor * structure.pencil.slope),
    )


def _are_hermitian(problem: Problem, *matrices: sp.csr_array) -> bool:
    return all(RowMatrix(problem.layout, matrix).symmetries()[1] for matrix in matrices)


def _is_real(problem: Problem, wanted: Nearest, ledger: Ledger, radius: float = 0) -> bool:
    """Whether T is a Hermitian pencil in z or z² whose eigenvalues are all real.

    Any but a `Polynomial` is tested for that within `radius` of the target, if that is given.
    """
    if wanted.within and wanted.within.is_real:
        return True
    line = wanted.sampling(True)
    if wanted.target.imag or not problem.has_matrix or wanted.on_a_segment or line is None:
        return False
    counter = Inertia(problem, ledger)
    piece = Piece.whole(wanted.region(radius, True) if radius else line)
    with suppress(InputError):  # A function need not be defined all along the line.
        if not problem.terms:
            return bool(counter.slope(piece, None, (1,)))
        if (pencil := _pencil(problem, piece)) is None:
            return False
        power, first, second = pencil
        if power > 2 or not _are_hermitian(problem, first, second):
            return False
        if power == 1:  # As in buckling, the definite one may be the first.
            return bool(counter.sign(second) or counter.sign(first))
        # The squares are real if B is definite, and not negative if T is definite just below 0.
        below = first - _nudge(problem, pencil, 0.0) ** 2 * second
        sign = counter.sign(second)
        return bool(sign and counter.sign(below) == -sign)
    return False


def beyond_real_spectrum(problem: Problem, direction: complex, ledger: Ledger) -> float | None:
    """Find a point past all eigenvalues, if T is a pencil A + zB with B definite. Collective.

    T is definite there, with the sign that it has at infinity in that direction.
    """
    pencil = _pencil(problem, Piece.whole(Interval(-1, 1)))
    if direction.imag or pencil is None or pencil[0] != 1:
        return None
    _, first, second = pencil
    if not _are_hermitian(problem, first, second):
        return None
    counter, least = Inertia(problem, ledger), _nudge(problem, pencil, 0.0)
    sign = counter.sign(second) * direction.real
    if not sign:
        return None
    for distance in [least, *(least / _NUDGE * 2.0 ** np.arange(12))]:
        point = rounded(distance * direction.real, distance / 100)
        if counter.sign(first + point * second) == sign:
            return point
    return None


def _nudge(
    problem: Problem, pencil: tuple[int, sp.csr_array, sp.csr_array], target: complex
) -> float:
    """Return a step from the target over which the pencil changes by the share `_NUDGE`."""
    power, *matrices = pencil
    first, second = (abs(matrix).sum(axis=1) for matrix in matrices)
    both = (first > 0) & (second > 0)
    # Take the rows' median ratio from a histogram. A penalty or a tiny mass would dominate a mean.
    logarithms = np.log2(first[both]) - np.log2(second[both])
    exponents = np.clip(logarithms, -1000, 1000).astype(int) + 1000
    counts = np.cumsum(total(problem.layout.comm, np.bincount(exponents, minlength=2001)))
    ratio = 2.0 ** (np.searchsorted(counts, counts[-1] / 2) - 1000) if counts[-1] else 0.0
    return float(max((_NUDGE * ratio) ** (1 / power), 1e-5 * abs(target))) or 1.0


def _first_radius(
    problem: Problem, wanted: Nearest, real: bool, options: Options, driver: Driver
) -> float:
    """Guess a radius that holds the wanted eigenvalues, by Arnoldi or else from T's scale."""
    start, sampled = wanted.start(real), wanted.sampling(real)
    assert sampled is not None
    closest = 1.5 * abs(start - wanted.target)
    with suppress(*FAILURES):
        exact = teams.is_projected(problem, options) and not wants_inexact(problem.layout.comm)
        if exact and (pencil := _pencil(problem, Piece.whole(sampled))):
            step = _nudge(problem, pencil, start)
            shift = start - step if real or not isinstance(start, complex) else start + step
            piece = Piece.whole(wanted.region(closest + step, real))
            found = driver.lead(piece, partial(scout.distances, piece, wanted, shift))
            if len(found):
                last = found[: wanted.count][-1]
                beyond = found[found > last + 1e-4 * (last - found[0]) + 1e-9 * last]
                gap = min(beyond[0] - last, last) if len(beyond) else last / 5
                return max(closest, step, rounded(last + gap / 2, gap / 5))
        radius = max(closest, _scale(problem, wanted, real, driver.ledger))
        return rounded(radius, radius / 100)
    return max(closest, 1e-3 * (abs(start) or 1))


def _scale(problem: Problem, wanted: Nearest, real: bool, ledger: Ledger) -> float:
    """Estimate the distance over which T⁻¹v changes by its own size, from a secant."""
    layout, start = problem.layout, wanted.start(real)
    probe, closest = layout.gaussian(0, 1, range(1)), 1.5 * abs(start - wanted.target)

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
            piece = Piece.whole(wanted.region(closest + 3 * step, real))
            inwards = np.sign(piece.generic(1, np.random.default_rng(0))[0] - start).item()
            share = 0.0
            # Neither point is the target, which may be an eigenvalue.
            with suppress(SingularError):
                first, second = (response(piece.point(start + k * step * inwards)) for k in (1, 2))
                change, size = layout.norms(np.hstack([second - first, first]))
                share = layout.comm.bcast(change / size)
            if share > _VISIBLE or wanted.covers(closest + 3 * step):
                break
            step *= min(10 * _VISIBLE / (share + 1e-300), 1e3)
    return float(step / share) if share > _VISIBLE else 1e-3 * (abs(start) or 1)
