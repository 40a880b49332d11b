"""One run at a time in a checkpoint's folder."""

import errno
import os
import shutil
import stat

import pytest

import mri
from mri.io import lock
from tests import strings
from tests.support import ROOT

fcntl = pytest.importorskip("fcntl")


def solve(folder, **options):
    return mri.solve(strings.problem(20), strings.REGION, checkpoint=folder, **options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_second_run_is_refused_where_only_files_can_be_locked(tmp_path, monkeypatch):
    flock, refusals = fcntl.flock, []

    def as_between_nodes(descriptor, operation):
        writable = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE != os.O_RDONLY
        if stat.S_ISREG(os.fstat(descriptor).st_mode) and writable:
            flock(descriptor, operation)

    def intrude(_):
        if not refusals:
            before = contents(tmp_path)
            with pytest.raises(mri.InputError, match=r"in use by another run.*untouched"):
                solve(tmp_path)
            refusals.append(contents(tmp_path) == before)

    monkeypatch.setattr(fcntl, "flock", as_between_nodes)
    monkeypatch.setattr(lock, "_ATTEMPTS", 2)
    solve(tmp_path, progress=intrude)
    assert refusals == [True]
    assert solve(tmp_path).eigenvalues == pytest.approx(strings.spectrum(20))


@pytest.mark.unshaken
def test_a_refused_checkpoint_of_an_earlier_release_gains_no_lock_file(tmp_path):
    shutil.copytree(ROOT / "tests/formats/checkpoint-3-20", tmp_path, dirs_exist_ok=True)
    before = contents(tmp_path)
    with pytest.raises(mri.InputError, match="untouched"):
        solve(tmp_path)
    assert contents(tmp_path) == before


def test_a_lock_on_a_file_that_was_just_withdrawn_is_taken_again(tmp_path, monkeypatch):
    path, flock = tmp_path / "lock", fcntl.flock

    def late(*arguments):
        monkeypatch.setattr(fcntl, "flock", flock)
        path.unlink()
        flock(*arguments)

    monkeypatch.setattr(fcntl, "flock", late)
    monkeypatch.setattr(lock, "_ATTEMPTS", 2)
    first = lock.Lock(path)
    assert first.acquire() and not lock.Lock(path).acquire()
    first.release()


def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with pytest.warns(UserWarning, match="no other run uses this folder"):
        assert solve(tmp_path).eigenvalues == pytest.approx(strings.spectrum(20))
