"""The checker, given candidates that have been tampered with."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from mri.search.findings import Unresolved
from mri.search.routes import dense, interpolation

import mri
from mri.check.perturbation import Candidates
from mri.check.spectrum import examine
from mri.rational.expansion import Powers
from mri.search.model.small import SmallModel
from mri.search.piece import Piece
from tests.gallery import mismatch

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
    """The matrix, and the clusters that the checker calls complete or else None."""
    rng = np.random.default_rng(seed)
    X = np.linalg.qr(rng.normal(size=(9, 9)))[0] * rng.uniform(1, 2, 9) + 0.1 * np.eye(9)
    A, Y = X * np.append(VALUES, [3, -4]) @ la.inv(X), la.inv(X).T
    model = SmallModel(Powers.of_degree(1, 1.0), np.array([A, -np.eye(9)]))
    honest = Candidates(VALUES + 0j, *(V[:, :7] / la.norm(V[:, :7], axis=0) for V in (X, Y)))
    piece = Piece.whole(region)
    try:
        spectrum = examine(model, piece, sabotage(honest, j, rng), 1e-10)
        spectrum.require_complete(model, piece)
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
    """Within a multiple eigenvalue the checker finds the vectors anew."""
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


@pytest.mark.filterwarnings("ignore::mri.IncompleteWarning")
@pytest.mark.parametrize("method", ["projection", "interpolation"])
@pytest.mark.parametrize("sabotage", [dropped, doubled, shifted, invented, vector_copied])
def test_a_finder_for_large_problems_cannot_mislead(monkeypatch, method, sabotage):
    rng, propose, interpolate = (
        np.random.default_rng(0),
        dense.proposals,
        interpolation.interpolants,
    )
    calls = []

    def proposals(*arguments):
        for found, patch in propose(*arguments):
            calls.append(len(found.values) > 2)
            yield sabotage(found, np.abs(found.values).argmin(), rng) if calls[-1] else found, patch

    def interpolants(*arguments):
        calls.append(True)
        return {0.0: tampered_fit(interpolate(*arguments)[0.0], sabotage, rng)}

    monkeypatch.setattr(dense, "proposals", proposals)
    monkeypatch.setattr(interpolation, "interpolants", interpolants)
    values = np.append([-0.5, 0.1, 0.7], np.linspace(30, 90, 400))
    T = mri.Polynomial([sp.diags_array(values), -sp.eye_array(403)])
    result = mri.solve(T, mri.Disk(0, 1), method=method, budget=3 if method == "projection" else 20)
    assert any(calls)
    if result.completeness != "incomplete":
        assert mismatch(result.eigenvalues, values[:3], 1e-9) is None
    for value, vector in zip(result.eigenvalues, result.eigenvectors.T, strict=True):
        assert la.norm(T(value) @ vector) < 1e-7
