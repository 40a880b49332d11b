import re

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


@pytest.mark.parametrize(
    ("region", "text"),
    [
        (mri.Interval(0, np.pi), "Interval(a=0, b=3.14159)"),
        (mri.Interval(1e6, 1e6 + 1e-3), "Interval(a=1000000, b=1000000.001)"),
        (mri.Interval(1, 1 + 2**-52), "Interval(a=1.0, b=1.0000000000000002)"),
        (mri.Disk(1j / 3, 2 / 3), "Disk(center=0.333333j, radius=0.666667)"),
        (mri.Disk(1e20, 1), "Disk(center=1e+20, radius=1)"),
        (
            mri.Rectangle(1 - 1e-20j, 2 + 1e-20j),
            "Rectangle(lower_left=1-1e-20j, upper_right=2+1e-20j)",
        ),
        (mri.Ellipse(0, 2, 1, np.pi / 4), "Ellipse(center=0, a=2, b=1, angle=0.785398)"),
        (mri.HalfPlane(-1 / 3, np.exp(0.5j * np.pi)), "HalfPlane(point=-0.333333, direction=1j)"),
        (mri.Polygon(np.exp(0.5j * np.pi * np.arange(4))), "Polygon([1, 1j, -1, -1j])"),
        (
            mri.Polygon(np.exp(2j * np.pi * np.arange(16) / 16) / 3),
            "Polygon(16 vertices in the box from -0.333333-0.333333j to 0.333333+0.333333j)",
        ),
    ],
)
def test_a_regions_text_is_short_but_its_repr_and_description_are_exact(region, text):
    assert str(region) == text
    assert eval(repr(region), vars(mri)) == region
    assert from_description(describe(region)) == region


def test_a_summary_rounds_the_region_that_was_searched():
    problem = mri.Polynomial([np.diag([1 + 1j, 5, 6, 20]), -np.eye(4)])
    result = mri.solve(problem, mri.Nearest(0.1j, 1, within=mri.HalfPlane()))
    assert " in Polygon(" in result.summary
    assert not re.search(r"\d{8}", result.summary)
