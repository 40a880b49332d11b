"""The gate, given data that have been tampered with.

On each route the finder's first offer is spoilt, so a search that took it would end wrong.
"""

import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import mri
from mri.check import projected, tolerances
from mri.check.answers import Accepted
from mri.check.perturbation import Candidates
from mri.check.reasons import Unresolved
from mri.check.spectrum import examine
from mri.check.winding import require_complete
from mri.rational.expansion import Powers
from mri.reduced.growth import Growth
from mri.search.finders import dense, interpolation, projection
from mri.search.model.small import SmallModel
from mri.search.model.system import System
from mri.search.piece import Piece
from tests.gallery import mismatch
from tests.support import ROOT

VALUES = np.array([-0.6, 0.1, 0.1, 0.1, 0.45, 0.450001, 0.8])
REGIONS = [mri.Interval(-1, 1), mri.Disk(0, 1), mri.Rectangle(-1 - 0.2j, 0.9 + 1j)]


def dropped(c, j, rng):
    return c.select(np.delete(np.arange(len(c.values)), j))


def doubled(c, j, rng):
    return c.select(np.append(np.arange(len(c.values)), j))


def swapped_for_a_copy(c, j, rng):
    """The count stays right."""
    others = np.flatnonzero(c.values != c.values[j])
    return dropped(doubled(c, rng.choice(others), rng), j, rng)


def shifted(c, j, rng):
    step = 10 ** rng.uniform(-8, -1) * (np.arange(len(c.values)) == j)
    return c._replace(values=c.values + step)


def invented(c, j, rng):
    more = doubled(c, j, rng)
    return more._replace(values=np.append(c.values, rng.uniform(-0.9, 0.9)))


def vector_copied(c, j, rng):
    order = np.arange(len(c.values))
    order[j] = j - 1 if j > 1 else j + 1
    return c.select(order)._replace(values=c.values)


def verdict(region, sabotage, j, seed):
    """The matrix, and the clusters that the gate calls complete or else None."""
    rng = np.random.default_rng(seed)
    X = np.linalg.qr(rng.normal(size=(9, 9)))[0] * rng.uniform(1, 2, 9) + 0.1 * np.eye(9)
    A, Y = X * np.append(VALUES, [3, -4]) @ la.inv(X), la.inv(X).T
    model = SmallModel(Powers.of_degree(1, 1.0), np.array([A, -np.eye(9)]))
    honest = Candidates(VALUES + 0j, *(V[:, :7] / la.norm(V[:, :7], axis=0) for V in (X, Y)))
    piece = Piece.whole(region)
    try:
        spectrum = examine(model, piece, sabotage(honest, j, rng), 1e-10)
        require_complete(model, piece, spectrum.known)
    except Unresolved:
        return A, None
    return A, None if any(c.flaw for c in spectrum.clusters) else spectrum.clusters


@pytest.mark.parametrize("region", REGIONS, ids=str)
def test_honest_candidates_are_complete(region):
    _, clusters = verdict(region, lambda c, j, rng: c, 0, 0)
    assert sorted(c.multiplicity for c in clusters) == [1, 1, 1, 1, 3]


@pytest.mark.parametrize("region", REGIONS, ids=str)
@pytest.mark.parametrize("sabotage", [dropped, doubled, swapped_for_a_copy, shifted, invented])
def test_wrong_values_are_never_complete(region, sabotage):
    assert [verdict(region, sabotage, j, j)[1] for j in range(7)] == [None] * 7


@pytest.mark.parametrize("region", REGIONS, ids=str)
def test_a_copied_vector_is_never_reported(region):
    """Within a multiple eigenvalue the gate finds the vectors anew."""
    for j in range(7):
        A, clusters = verdict(region, vector_copied, j, j)
        for c in clusters or []:
            assert np.linalg.matrix_rank(c.right, 1e-3) == c.multiplicity
            assert la.norm(A @ c.right - c.value * c.right) < 1e-9


def tampered_fit(fit, sabotage, rng):
    """With the poles, states and amplitudes of its modal form as the candidates."""
    inverses, vectors = np.linalg.eig(fit.dynamics)
    modes = Candidates(
        fit.anchor + 1 / (inverses + 1e-300),
        fit.outputs @ vectors,
        la.lstsq(vectors, fit.inputs)[0].T,
    )
    poles, states, amplitudes = sabotage(modes, np.abs(modes.values).argmin(), rng)
    return replace(
        fit, dynamics=np.diag(1 / (poles - fit.anchor)), inputs=amplitudes.T, outputs=states
    )


SABOTAGES = [dropped, doubled, shifted, invented, vector_copied]
INSIDE = np.array([-0.5, 0.1, 0.7])


def diagonal(size):
    values = np.append(INSIDE, np.linspace(3, 90, size - 3))
    return mri.Polynomial([sp.diags_array(values), -sp.eye_array(size)])


def assert_right(T, result):
    assert result.completeness != "incomplete"
    assert mismatch(result.eigenvalues, INSIDE, 1e-9) is None
    for value, vector in zip(result.eigenvalues, result.eigenvectors.T, strict=True):
        assert la.norm(T(value) @ vector) < 1e-7


def spoilt(candidates, sabotage):
    """With the eigenvalue nearest to 0 tampered with, and no candidate outside the region."""
    inside = candidates.select(np.flatnonzero(np.abs(candidates.values) < 1))
    assert len(inside.values) == 3
    return sabotage(inside, np.abs(inside.values).argmin(), np.random.default_rng(3))


@pytest.mark.parametrize("region", REGIONS[:2], ids=str)
@pytest.mark.parametrize("sabotage", SABOTAGES)
def test_the_dense_finder_cannot_mislead(monkeypatch, sabotage, region):
    propose, offers = dense.proposals, []

    def proposals(*arguments):
        for found, patch in propose(*arguments):
            if not offers:
                offers.append(spoilt(found, sabotage))
                yield offers[0], patch
            yield found, patch

    monkeypatch.setattr(dense, "proposals", proposals)
    assert_right(diagonal(12), mri.solve(diagonal(12), region))
    assert offers


@pytest.mark.parametrize("region", REGIONS[:2], ids=["inertia", "probes"])
@pytest.mark.parametrize("sabotage", SABOTAGES)
def test_the_projection_cannot_mislead(monkeypatch, sabotage, region):
    honest, offers = projection._Search._proposal, []

    def proposal(*arguments):
        offer = honest(*arguments)
        if not offers:
            offers.append(spoilt(offer.candidates, sabotage))
            everything = np.ones(len(offers[0].values), dtype=bool)
            return offer._replace(candidates=offers[0], proposed=everything)
        return offer

    monkeypatch.setattr(projection._Search, "_proposal", proposal)
    assert_right(diagonal(500), mri.solve(diagonal(500), region))
    assert offers


@pytest.mark.parametrize("region", REGIONS[:2], ids=["inertia", "probes"])
def test_a_basis_that_lacks_a_mode_is_not_accepted(monkeypatch, region):
    """The solves leave the second unknown out, and the finder believes all its demands met."""
    solve, judge, satisfy, answers = System.solve, projected.Gate.judge, Growth.satisfy, []

    def blind(system, sides):
        solutions = solve(system, sides)
        solutions[1] *= bool(answers)
        return solutions

    def credulous(growth, demand, report):
        if answers:
            return satisfy(growth, demand, report)
        if growth._model.size < 60:
            growth.advance(30)
        growth._model.update()
        return True

    def watched(gate, proposal):
        answers.append((np.sum(np.abs(proposal.candidates.values) < 1), judge(gate, proposal)))
        return answers[-1][1]

    monkeypatch.setattr(System, "solve", blind)
    monkeypatch.setattr(Growth, "satisfy", credulous)
    monkeypatch.setattr(projected.Gate, "judge", watched)
    assert_right(diagonal(500), mri.solve(diagonal(500), region))
    assert answers[0][0] == 2 and not isinstance(answers[0][1], Accepted)


@pytest.mark.parametrize("region", REGIONS[:2], ids=["inertia", "probes"])
@pytest.mark.parametrize("sabotage", SABOTAGES)
def test_the_interpolation_cannot_mislead(monkeypatch, sabotage, region):
    honest, offers = interpolation._Search._interpolate, []

    def interpolate(search):
        fit, scale = honest(search)
        if not offers:
            offers.append(tampered_fit(fit, sabotage, np.random.default_rng(3)))
            return offers[0], scale
        return fit, scale

    monkeypatch.setattr(interpolation._Search, "_interpolate", interpolate)
    assert_right(diagonal(500), mri.solve(diagonal(500), region, method="interpolation"))
    assert offers


def test_the_docs_list_every_constant_of_the_gate():
    listed = re.findall(r"^\| `([A-Z_]+)` \|", (ROOT / "docs/verdict.md").read_text(), re.M)
    assert set(listed) == {name for name in vars(tolerances) if name.isupper()} - {"EPS"}
