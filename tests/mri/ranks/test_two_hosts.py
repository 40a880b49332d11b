"""MPI across two hosts that share no memory, host name or TMPDIR. Needs root, and `ip`.

The hosts are Linux namespaces joined by one virtual cable, with no route to anywhere else.
mpirun runs on the first, and reaches the second through a stand-in for ssh.
"""

import shlex
import shutil
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests import strings
from tests.support import finish, mpirun, needs_dolfinx, python, start

pytestmark = [needs_dolfinx, pytest.mark.slow]
NEAR, FAR = "10.91.0.1", "10.91.0.2"
SPACES = ["--net", "--uts", "--ipc", "--mount"]
SIZE = 6000

# The second rank stalls in the middle of the search, for as long as its host lives.
STALLED = """
import runpy, sys, time
from mpi4py import MPI
from mri.command.progress import Progress

def stall(_, fraction, text):
    if MPI.COMM_WORLD.rank == 1 and "factorizations 0" not in text:
        print("stalled", flush=True)
        time.sleep(60)

Progress.__call__ = stall
_, module, *sys.argv[1:] = sys.argv[1:]
runpy.run_module(module, run_name="__main__")
"""


class Host:
    """Namespaces that last as long as their first process."""

    def __init__(self, name, *spaces):
        self._spaces = [*SPACES, *spaces]
        boot = f"echo {name} > /proc/sys/kernel/hostname && mount -t tmpfs tmpfs /dev/shm"
        boot += " && mount -t sysfs sysfs /sys"
        if "--pid" in spaces:
            boot += " && mount -t proc proc /proc"
        self._keeper = subprocess.Popen(
            [
                "unshare",
                *self._spaces,
                "--kill-child",
                "sh",
                "-c",
                f"{boot} && echo up && exec cat",
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self._keeper.stdout.readline() == b"up\n"
        keeper = self._keeper.pid
        self.pid = Path(f"/proc/{keeper}/task/{keeper}/children").read_text().strip()
        self.enter = ["nsenter", "--target", self.pid, *self._spaces]

    def ip(self, line):
        command = ["nsenter", "--target", self.pid, "--net", "ip", *line.split()]
        return subprocess.check_output(command, text=True, timeout=10)

    def kill(self):
        """With process numbers of its own, the host takes all its processes with it."""
        self._keeper.kill()
        self._keeper.wait(10)


@pytest.fixture
def cluster(tmp_path):
    """The options with which `python` runs one rank on each host, and the second host."""
    tools = all(map(shutil.which, ["ip", "nsenter", "unshare"]))
    if not tools or subprocess.run(["unshare", *SPACES, "true"], timeout=10).returncode:
        pytest.skip("needs ip, nsenter, unshare and the right to make namespaces")
    with ExitStack() as stack:
        stack.callback((near := Host("near")).kill)
        stack.callback((far := Host("far", "--pid")).kill)
        near.ip(f"link add eth0 type veth peer name eth0 netns {far.pid}")
        for host, address in [(near, NEAR), (far, FAR)]:
            for line in [
                f"address add {address}/30 dev eth0",
                "link set eth0 up",
                "link set lo up",
            ]:
                host.ip(line)
        for _ in range(200):  # MPI passes over a link that the kernel has yet to report as up.
            if all("state UP" in host.ip("link show eth0") for host in (near, far)):
                break
            time.sleep(0.05)
        rsh = tmp_path / "rsh"
        rsh.write_text(f'#!/bin/sh\nshift\nexec {shlex.join(far.enter)} sh -c "$*"\n')
        rsh.chmod(0o755)
        launcher = [*near.enter, mpirun(), "-launcher", "rsh", "-launcher-exec", rsh]
        launcher += ["-localhost", NEAR, "-hosts", f"{NEAR},{FAR}", "-n", 2]
        yield {"launcher": launcher, "env": {"TMPDIR": "/dev/shm"}}, far


def test_the_hosts_share_no_name_memory_or_temporary_folder(cluster):
    script = """
import os, socket, tempfile
from mpi4py import MPI
world = MPI.COMM_WORLD
with tempfile.NamedTemporaryFile() as file:
    seen = os.path.exists(world.bcast(file.name))
    facts = world.gather((socket.gethostname(), world.Split_type(MPI.COMM_TYPE_SHARED).size, seen))
print(facts or "", end="")
"""
    done = python("-c", script, **cluster[0])
    assert done.stdout == "[('near', 1, True), ('far', 1, False)]", done.stderr


def test_the_resonator_finds_its_twenty_resonances(cluster, tmp_path):
    done = python("-m", "helmholtz_resonator", "--out", tmp_path / "results", **cluster[0])
    assert done.returncode == 0, done.stderr
    record, found = strings.results(tmp_path)
    assert python("-m", "helmholtz_resonator", "--out", tmp_path / "results").returncode == 0
    assert (record["ranks"], len(found)) == (2, 20)
    assert_allclose(found, strings.results(tmp_path)[1], rtol=1e-8)


@pytest.mark.parametrize("groups", [1, 2])
def test_a_problem_file_is_stopped_by_its_budget_and_resumed(cluster, tmp_path, groups):
    solve = (*strings.write(tmp_path, SIZE), "--groups", groups, "--checkpoint", tmp_path / "saved")
    for flags, code in [(("--budget", 1), 3), ((), 0)]:
        done = python(*solve, *flags, **cluster[0])
        assert done.returncode == code, done.stderr
    record, found = strings.results(tmp_path)
    assert record["ranks"] == 2
    assert_allclose(found, strings.spectrum(SIZE), rtol=1e-6)
    assert python(*solve, **cluster[0]).returncode == 0
    assert strings.results(tmp_path)[0]["solves"] == 0


def test_many_distributed_factorizations_do_not_hang(cluster):
    """With MPICH's default network layer, about one search in eight does."""
    script = f"""
import sys
from mri import command, solve
from tests import strings

def work(run):
    for _ in range(30):
        result = solve(strings.problem({SIZE}), strings.REGION, comm=run.comm, groups=1)
        run.say(str(len(result.eigenvalues)))

sys.exit(command.main(command.Parser(), work))
"""
    done = python("-c", script, **cluster[0], timeout=240)
    assert (done.returncode, done.stdout) == (0, "4\n" * 30), done.stderr


def test_the_job_ends_when_a_host_is_killed_and_the_other_resumes_it(cluster, tmp_path):
    options, far = cluster
    solve = (*strings.write(tmp_path, SIZE), "--checkpoint", tmp_path / "saved")
    assert python(*solve, "--budget", 1, **options).returncode == 3
    earlier = strings.results(tmp_path)[0]
    job = start("-c", STALLED, *solve, "--quiet", **options)
    try:
        assert job.stdout.readline() == "stalled\n"
    finally:
        far.kill()
        done = finish(job, 60)
    assert done.returncode not in (0, 3)
    assert strings.results(tmp_path)[0] == earlier
    resumed = python(*solve)
    assert resumed.returncode == 0, resumed.stderr
    assert_allclose(strings.results(tmp_path)[1], strings.spectrum(SIZE), rtol=1e-6)
