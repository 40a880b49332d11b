import numpy as np
import pytest

from tests.support import needs_dolfinx


@needs_dolfinx
@pytest.mark.parametrize("ranks", [2, 3, 8])
def test_every_rank_gets_its_share_of_the_neck_and_of_the_body(ranks):
    from helmholtz_resonator import geometry, meshing, partition

    mesh = meshing.reference_domain(0.3, 1)
    corners = mesh.points[mesh.cells]
    owners, neck = partition.owners(corners, ranks), geometry.in_strip(corners[..., 0])
    for cells in (neck, ~neck):
        assert np.ptp(np.bincount(owners[cells], minlength=ranks)) <= 1
