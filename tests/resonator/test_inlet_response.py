"""The flag --response."""

import pytest

from tests.support import needs_dolfinx, python


@needs_dolfinx
@pytest.mark.slow
def test_the_response_to_the_inlet_wave_converges_and_is_drawn(tmp_path):
    pytest.importorskip("matplotlib")
    flags = ["--wavenumber", "3", "--mesh-size", "0.3", "--response", "--out"]
    done = python("-m", "helmholtz_resonator", *flags, tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Responding" in done.stderr
    assert "not converged" not in done.stderr
    assert (tmp_path / "response.png").read_bytes().startswith(b"\x89PNG")
