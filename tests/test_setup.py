"""The set-up scripts and the files that they read."""

import os
import re
import shutil
import subprocess
import sys
import tomllib

import pytest

from tests.support import ROOT, needs_dolfinx

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or sys.version_info < (3, 12), reason="the scripts need Linux and 3.12"
)


def run(*command, cwd=ROOT, **env):
    env = {**os.environ, "PYTHON": sys.executable, **env}
    return subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=60)


def test_every_requirement_is_pinned():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    required = {re.match(r"[\w-]+", line)[0] for group in groups for line in group}
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = [re.fullmatch(r"([\w-]+)==[\w.]+", line) for line in lines if not line.startswith("#")]
    assert all(pins)
    assert required - {pin[1] for pin in pins} == {project["name"]}


@needs_dolfinx
def test_apptainers_environment_overrides_the_hosts_and_compiles_forms(tmp_path):
    """Apptainer itself needs an image registry; this runs the section as its shell would."""
    section = (ROOT / "docker/apptainer.def").read_text().split("%environment")[1].split("%")[0]
    host = dict.fromkeys(["PYTHONPATH", "PYTHONHOME", "CC", "CFLAGS", "LDFLAGS"], "/of/the/host")
    # Afterwards Apptainer gives each variable that is unset the host's value again.
    section += "".join(f'\nexport {name}="${{{name}-{value}}}"' for name, value in host.items())
    code = (
        "from mpi4py import MPI; import dolfinx, mri, os, ufl; "
        "mri.compile_form(1 * ufl.dx(dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 1))); "
        "assert '/of/the/host' not in os.environ.values()"
    )
    script = f'{section}\nexec "$PYTHON" -c "{code}"'
    done = run("sh", "-c", script, XDG_CACHE_HOME=str(tmp_path), **host)
    assert done.returncode == 0, done.stderr


def test_a_missing_compiler_is_named_with_its_install_command(tmp_path):
    done = run("bash", "scripts/setup.sh", "real", tmp_path / "venv", CC="no-such-compiler")
    assert done.returncode == 1 and not (tmp_path / "venv").exists()
    assert re.search(r"(apt-get|dnf) install gcc", done.stderr)


def test_a_missing_library_is_named_by_its_package(tmp_path):
    shutil.copy(ROOT / "scripts/missing_packages.py", tmp_path)
    (tmp_path / "system-packages.txt").write_text("libm.so.6 a b\nlibabsent.so.1 c d\n")
    for manager, package in [("apt", "c\n"), ("dnf", "d\n")]:
        assert run(sys.executable, "missing_packages.py", manager, cwd=tmp_path).stdout == package


def test_a_folder_that_is_no_environment_is_not_cleared(tmp_path):
    (tmp_path / "thesis.tex").touch()
    done = run("bash", "scripts/setup.sh", "bare", tmp_path)
    assert done.returncode == 1 and os.listdir(tmp_path) == ["thesis.tex"]


def test_python_is_found_under_pyenv_when_path_has_none(tmp_path):
    python = tmp_path / "versions/3.12.9/bin/python"
    python.parent.mkdir(parents=True)
    python.symlink_to(os.path.realpath(sys._base_executable))
    env = {"PYTHON": "", "PATH": str(tmp_path), "PYENV_ROOT": str(tmp_path)}
    done = run(shutil.which("bash"), "scripts/find-python.sh", **env)
    assert done.returncode == 0 and python.samefile(done.stdout.strip())


def test_without_python_or_uv_the_remedy_is_given(tmp_path):
    env = {"PYTHON": "", "PATH": str(tmp_path), "PYENV_ROOT": str(tmp_path)}
    done = run(shutil.which("bash"), ROOT / "scripts/find-python.sh", cwd=tmp_path, **env)
    assert (done.returncode, done.stdout) == (1, "")
    assert "install Python 3.12 or later" in done.stderr.splitlines()[-1]
