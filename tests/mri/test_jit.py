"""Form compilation on machines whose cache, home or compiler is not as FFCx expects."""

import os
import shutil
import zipfile

import pytest

from mri import folders
from tests.support import finish, needs_dolfinx, python, start

NO_COMPILER = {"CC": "no-such-compiler"}
SCRIPT = """
from mpi4py import MPI
import mri
{before}
import dolfinx, ufl
mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 8)
form = 3 * ufl.SpatialCoordinate(mesh)[0] ** 2 * ufl.dx
for _ in range(2):
    value = mesh.comm.allreduce(dolfinx.fem.assemble_scalar({compile}(form)))
if mesh.comm.rank == 0:
    print(round(value.real, 10))
"""


def launch(cache, before="", compile="mri.compile_form", env=None, **options):
    script = SCRIPT.format(before=before, compile=compile)
    return start("-c", script, env={"XDG_CACHE_HOME": str(cache), **(env or {})}, **options)


def check(process):
    done = finish(process)
    assert (done.returncode, done.stdout, done.stderr) == (0, "1.0\n", "")


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """A cache that two jobs filled at the same time."""
    cache = tmp_path_factory.mktemp("cache")
    for job in [launch(cache), launch(cache)]:
        check(job)
    return cache


@needs_dolfinx
@pytest.mark.slow
def test_concurrent_jobs_leave_one_entry_and_a_warm_run_needs_no_compiler(filled):
    assert [path.suffix for path in filled.rglob("*") if path.is_file()] == [".zip"]
    check(launch(filled, env=NO_COMPILER))


@needs_dolfinx
def test_ranks_need_share_no_folder_and_no_compiler(tmp_path):
    before = f"""
import os, tempfile
tempfile.tempdir = os.environ["XDG_CACHE_HOME"] = f"{tmp_path}/{{MPI.COMM_WORLD.rank}}"
os.mkdir(tempfile.tempdir)
if MPI.COMM_WORLD.rank:
    os.environ["CC"] = "no-such-compiler"
"""
    check(launch(tmp_path, before, ranks=2))
    assert os.listdir(tmp_path / "1") == []


@needs_dolfinx
@pytest.mark.slow
def test_a_stale_lock_is_no_obstacle(tmp_path):
    check(launch(tmp_path, compile="dolfinx.fem.form"))
    (finished,) = tmp_path.rglob("*.c.cached")
    finished.unlink()
    plain = "(lambda form: dolfinx.fem.form(form, jit_options={'timeout': 1}))"
    assert "timed out" in finish(launch(tmp_path, compile=plain)).stderr
    check(launch(tmp_path))


@needs_dolfinx
@pytest.mark.parametrize("damage", ["truncated", "foreign"])
@pytest.mark.slow
def test_a_damaged_entry_is_rebuilt(filled, tmp_path, damage):
    shutil.copytree(filled, tmp_path, dirs_exist_ok=True)
    (entry,) = tmp_path.rglob("*.zip")
    if damage == "truncated":
        entry.write_bytes(entry.read_bytes()[:2000])
    else:
        with zipfile.ZipFile(entry) as archive:
            (name,) = archive.namelist()
        with zipfile.ZipFile(entry, "w") as archive:
            archive.writestr(name, "no library for this machine")
    check(launch(tmp_path))
    with zipfile.ZipFile(entry) as archive:
        assert archive.read(archive.namelist()[0]).startswith(b"\x7fELF")


@needs_dolfinx
def test_an_unwritable_cache_moves_to_the_temporary_folder(tmp_path):
    env = {"TMPDIR": str(tmp_path), "HOME": "/proc/nobody"}
    check(launch("/proc/nobody/cache", env=env))
    check(launch("/proc/nobody/cache", env=env | NO_COMPILER))


@needs_dolfinx
def test_a_missing_compiler_is_named_on_all_ranks(tmp_path):
    done = finish(launch(tmp_path, env=NO_COMPILER, ranks=2))
    assert done.returncode != 0
    assert "'no-such-compiler' was not found" in done.stderr and "apt-get install" in done.stderr


@needs_dolfinx
def test_a_user_with_no_home_can_import_dolfinx(tmp_path):
    code = """
import os, pwd
def unknown(uid):
    raise KeyError(uid)
pwd.getpwuid = unknown
del os.environ["HOME"]
from mri import folders
folders.provide_home()
from mpi4py import MPI
import dolfinx
print(dolfinx.jit.get_options()["timeout"] > 0, os.environ["HOME"])
"""
    done = python("-c", code, env={"TMPDIR": str(tmp_path)})
    assert done.stdout.startswith(f"True {tmp_path}")


def test_a_spare_cache_that_others_can_write_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    usual = folders.spare_cache()
    assert folders.spare_cache() == usual
    usual.chmod(0o777)
    assert folders.spare_cache() != usual
