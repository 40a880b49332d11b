"""`pytest --shake N` changes the rounding of the whole suite, as another processor would."""

import pytest

from tests.shake import Shake

_SHAKE = pytest.StashKey[Shake]()


def pytest_addoption(parser):
    parser.addoption(
        "--shake",
        type=int,
        default=0,
        metavar="N",
        help="make N the default seed, and perturb each T by a few ulps; 0 changes nothing",
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "unshaken: needs exact matrices or seeds, even with --shake")
    if (number := config.getoption("shake")) < 0:
        raise pytest.UsageError(f"--shake must not be negative: {number}")
    if number:
        patch = pytest.MonkeyPatch()
        config.add_cleanup(patch.undo)
        config.stash[_SHAKE] = Shake(number)
        config.stash[_SHAKE].install(patch)


def pytest_report_header(config):
    return f"shake: {config.getoption('shake')}" if config.getoption("shake") else []


@pytest.fixture(autouse=True)
def _exempt_from_shaking(request, monkeypatch):
    if _SHAKE in request.config.stash and request.node.get_closest_marker("unshaken"):
        monkeypatch.setattr(request.config.stash[_SHAKE], "active", False)
