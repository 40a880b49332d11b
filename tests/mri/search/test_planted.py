"""Large planted problems, and checks of their truths and of their judge."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest
import scipy.linalg as la

import mri
from tests import planted
from tests.gallery import mismatch
from tests.planted import judge, large, models


@pytest.mark.parametrize("kind", large.KINDS)
def test_a_large_problem_of_each_family_is_right(kind):
    verdict, details = planted.outcome(0, kind)
    assert verdict == "right", details


@pytest.mark.slow
@pytest.mark.parametrize("kind", large.KINDS)
def test_further_large_problems_are_right_or_rarely_flagged(kind):
    outcomes = [planted.outcome(seed, kind) for seed in range(1, 5)]
    verdicts = [verdict for verdict, _ in outcomes]
    assert "wrong" not in verdicts and verdicts.count("flagged") <= 1, outcomes


@pytest.mark.unshaken
@pytest.mark.parametrize("kind", large.KINDS)
@pytest.mark.slow
def test_the_truth_is_that_of_dense_lapack(kind):
    for seed in range(3):
        assert disagreement(large.KINDS[kind](seed, n=100)) is None, seed


@pytest.mark.parametrize("kind", ["delay", "square_root"])
def test_a_nonlinear_truth_has_as_many_values_as_the_determinant_has_turns(kind):
    cases = (large.KINDS[kind](seed, n=80) for seed in count())
    case = next(case for case in cases if not case.region.is_real)
    terms = np.array([A.toarray() for A in case.terms.matrices])

    def phase(t):
        weights = case.terms.coefficients(case.region.boundary(t % 1).item())
        return np.linalg.slogdet(np.tensordot(weights, terms, 1))[0]

    def turn(a, b, first, last):
        if abs(angle := np.angle(last / first)) < 0.5 and b - a < 0.005:
            return angle
        middle = phase(c := (a + b) / 2)
        return turn(a, c, first, middle) + turn(c, b, middle, last)

    assert turn(0, 1, phase(0), phase(0)) / (2 * np.pi) == pytest.approx(len(case.expected))


def disagreement(case):
    """How dense methods contradict a case's truth, or None."""
    rows, columns, typical = case.scales
    terms = [A.toarray() / np.outer(rows, columns) for A in case.terms.matrices]
    if case.terms.degree is None:
        for value, blur in zip(case.expected, case.known_to, strict=False):
            here, beside = (case.matrix(z).toarray() for z in (value, value + blur))
            here, beside = (T / np.outer(rows, columns) for T in (here, beside))
            weights = np.maximum(np.abs(here).max(axis=1), typical)[:, None]
            least, change = la.svdvals(here / weights)[-1], la.norm((beside - here) / weights)
            if least > change + 1e-14:
                return f"T is regular at {value}"
        return None
    values = la.eigvals(terms[0], -terms[-1])
    values = values[np.isfinite(values)]
    if case.terms.degree == 2:
        values = np.append(np.sqrt(values), -np.sqrt(values))
    truth = np.append(case.expected, case.doubtful[:, 0])
    allowed = np.append(case.allowed, case.doubtful[:, 1].real)
    if isinstance(case.region, mri.Nearest):
        chosen = np.argsort(np.abs(values - case.region.target))[: len(truth)]
    else:
        known = (np.abs(values[:, None] - truth) <= 10 * allowed).any(axis=1)
        chosen = known | case.region.contains(values)
    # LAPACK's own errors are bounded in norm, and so are larger than those of the entries.
    return mismatch(values[chosen], truth, 10 * allowed)


@pytest.fixture(scope="module")
def exact():
    """A case with a double eigenvalue, and a right result whose arrays come from LAPACK."""

    def square(rng, n):
        while "square" not in (model := models.grid(rng, n)).label.split()[0]:
            pass
        return model, mri.Interval(0, 3)

    case = large.make(square, 0, n=100)._replace(options={"left": True})
    K, M = (A.toarray() for A in case.terms.matrices)
    values, vectors = la.eigh(K, -M, subset_by_value=(0, 3))
    vectors /= la.norm(vectors, axis=0)
    result = mri.solve(lambda z: z, mri.Interval(1, 2))
    return case, with_pairs(case, result, values, vectors)


def with_pairs(case, result, values, vectors):
    """The result with these pairs, and their true residuals."""
    residuals = [la.norm(case.matrix(z) @ w) for z, w in zip(values, vectors.T, strict=True)]
    return replace(
        result,
        eigenvalues=values,
        eigenvectors=vectors,
        left_eigenvectors=vectors,
        residuals=np.array(residuals),
        errors=np.full(len(values), 1e-13),
        defective=np.zeros(len(values), bool),
    )


def test_the_judge_finds_each_kind_of_fault(exact):
    case, result = exact
    values, vectors = result.eigenvalues, result.eigenvectors
    every = np.arange(len(values))
    assert judge.verdict(case, result) == ("right", "no fault")
    faults = {
        "are missing": result.select(every[1:]),
        "extra copies": result.select(np.append(0, every)),
        "no eigenvalue": with_pairs(case, result, values + 1e-6, vectors),
        "times the stated": with_pairs(case, result, values + 1e-10, vectors),
        "a vector of": with_pairs(case, result, values, vectors[:, ::-1]),
        "dependent": with_pairs(case, result, values, vectors[:, np.where(every == 2, 1, every)]),
        "but stated as": replace(result, residuals=1e4 * result.residuals),
        "a left vector": replace(result, left_eigenvectors=vectors[:, ::-1]),
        "called defective": replace(result, defective=every == 0),
        "kernel": replace(result.select(every[1:]), kernels=((values[0], 41),)),
    }
    for words, tampered in faults.items():
        verdict, remark = judge.verdict(case, tampered)
        assert verdict == "wrong" and words in remark, (words, remark)


def test_the_judge_excuses_only_what_lies_in_a_stated_disk(exact):
    case, result = exact
    reason = "it is so, leaving out the points within 1.0e-03 of z = 1.0005, where T has a pole"
    result, every = replace(result, reason=reason), np.arange(len(result.eigenvalues))
    assert judge.verdict(case, result.select(every[1:])) == ("right", "1 missing in stated disks")
    assert judge.verdict(case, result.select(every[:-1]))[0] == "wrong"


@pytest.mark.parametrize(("kind", "seed"), [("defective", 0), ("scaled", 1), ("near_poles", 0)])
def test_the_large_families_are_right_at_a_small_size_too(kind, seed):
    verdict, details = planted.outcome_of(large.KINDS[kind](seed, n=40))
    assert verdict == "right", details
