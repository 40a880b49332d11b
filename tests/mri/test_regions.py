import numpy as np
import pytest

import mri
from mri.regions import describe, from_description
from mri.search.piece import Piece

BOUNDED = [
    mri.Interval(3, -1),
    mri.Interval(1j, 2 - 1j),
    mri.Disk(1 + 1j, 2),
    mri.Rectangle(-1 - 0.01j, 2 + 0.01j),
    mri.Ellipse(1j, 2, 0.05, 0.7),
    mri.Polygon([0, 2j, 1 + 0.3j, 2 + 2j, 2]),
]


@pytest.mark.parametrize("region", BOUNDED, ids=str)
def test_nearest_is_no_farther_than_any_boundary_point(region):
    z = np.random.default_rng(0).normal(size=(300, 2)) @ [2, 2j]
    rim = region.boundary(np.linspace(0, 1, 20001))
    to_rim, outside = np.abs(z[:, None] - rim).min(axis=1), ~region.contains(z)
    assert np.allclose(region.distance(z)[outside], to_rim[outside], atol=1e-3)
    assert region.contains(region.nearest(z)).all()
    assert region.contains(rim).all()
    assert region.contains(region.candidates(100)).all()


@pytest.mark.parametrize("region", BOUNDED, ids=str)
def test_pieces_cover_the_region_and_sample_only_it(region):
    pieces = [Piece.whole(region)]
    for _ in range(6):
        pieces = [half for piece in pieces for half in piece.halves()]
    points = region.candidates(900)
    assert np.min([piece.distance(points) for piece in pieces], axis=0).max() < 1e-14
    for piece in pieces:
        assert len(piece.candidates) >= 100
        assert region.contains(piece.candidates).all()


@pytest.mark.parametrize("region", [*BOUNDED, mri.HalfPlane(1, -1j)], ids=str)
def test_a_description_gives_the_region_back(region):
    assert from_description(describe(region)) == region


def test_a_bernstein_ellipse_is_the_joukowski_image_of_a_circle():
    w = 1.5 * np.exp(1j * np.linspace(0, 6, 50))
    ellipse = mri.Ellipse.bernstein(1, 3 + 2j, 1.5)
    for stretch in (0.999, 1.001):
        image = 2 + 1j + (1 + 1j) * (stretch * w + 1 / (stretch * w)) / 2
        assert np.all(ellipse.contains(image) == (stretch < 1))


@pytest.mark.parametrize(
    ("shape", "arguments", "message"),
    [
        (mri.Interval, (1, 1), "must differ"),
        (mri.Interval, (0, np.inf), "finite"),
        (mri.Disk, ("0", 1), "finite number"),
        (mri.Disk, (0, -1), "positive"),
        (mri.Rectangle, (1 + 1j, 0), "above and to the right"),
        (mri.Ellipse.bernstein, (0, 1, 1), "greater than 1"),
        (mri.Polygon, ([0, 1],), "three"),
        (mri.Polygon, ([0, 1, 2],), "one line"),
        (mri.Polygon, ([0, 1 + 1j, 1, 2j],), "cross"),
        (mri.HalfPlane, (0, 0), "zero"),
    ],
)
def test_a_bad_region(shape, arguments, message):
    with pytest.raises(mri.InputError, match=message):
        shape(*arguments)


def test_a_polygon_has_at_most_5000_vertices():
    circle = np.exp(2j * np.pi * np.arange(20_000) / 20_000)
    assert mri.Polygon(circle[::4]).contains(0.99j)
    with pytest.raises(mri.InputError, match="20,000 vertices, but at most 5,000"):
        mri.Polygon(circle)
