"""The mirror's rule for errors, on real ranks.

Run as a script, this file does the work and prints what each rank saw; the tests judge that.
"""

import json
import sys
from contextlib import suppress

import pytest

import mri
from mri import command, mirror
from tests.support import needs_dolfinx, python

pytestmark = needs_dolfinx


class Worker:
    def __init__(self, comm):
        self.comm = comm

    def add(self, value):
        return self.comm.allreduce(value)

    def fail(self, *kinds, wait=False):
        """Raise each rank's kind of error, if it has one."""
        if kinds[self.comm.rank]:
            raise kinds[self.comm.rank](f"rank {self.comm.rank}")
        if wait:
            self.comm.barrier()


def forgiving(*kinds, **options):
    def decide(worker):
        with suppress(Exception):
            worker.fail(*kinds, **options)
        return worker.add(1)

    return decide


def careless(worker):
    worker.fail(KeyError, KeyError, KeyError)


def faulty(worker):
    return worker.add(1) / 0


def tidy(worker):
    try:
        worker.fail(None, KeyError, None)
    finally:
        worker.add(1)


CASES = {
    "bad input on all ranks is caught": (forgiving(*[mri.InputError] * 3), 3),
    "any error on all ranks is caught": (forgiving(*[KeyError] * 3), 3),
    "an error that is not caught": (careless, "KeyError"),
    "an error of rank 0's own": (faulty, "ZeroDivisionError"),
    "an error on rank 0 alone": (forgiving(mri.InputError, None, None), "InputError"),
    "an error on another rank alone": (forgiving(None, None, mri.SolverError), "SolverError"),
    "different errors": (forgiving(OSError, KeyError, OSError), "OSError"),
    "a call on the way out": (tidy, "KeyError"),
    "an interrupt on all ranks": (forgiving(*[KeyboardInterrupt] * 3), "KeyboardInterrupt"),
    "an interrupt on one rank": (forgiving(None, KeyboardInterrupt, None), "KeyboardInterrupt"),
    "no error after all those": (forgiving(None, None, None), 3),
}


def outcome(comm, decide):
    try:
        return mirror.lead(comm, (Worker(comm),), decide)
    except BaseException as error:
        return type(error).__name__


def strand(comm):
    """Rank 1 fails while rank 0 waits for it, and the caller would swallow the error."""
    mirror._GRACE = 0.1
    outcome(comm, forgiving(None, MemoryError, wait=True))


@pytest.fixture(scope="module")
def seen():
    done = python(__file__, "cases", ranks=3, timeout=60)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("name", CASES)
def test_all_ranks_end_alike(seen, name):
    assert seen[name] == [CASES[name][1]] * 3


def test_a_script_is_aborted_if_the_others_are_stuck():
    done = python(__file__, "script", ranks=2, timeout=60)
    assert done.returncode == 1
    assert "MemoryError: rank 1" in done.stderr


def test_a_command_is_aborted_with_its_own_message():
    done = python(__file__, "command", ranks=2, timeout=60)
    assert done.returncode == 1
    assert done.stderr == "error: out of memory (rank 1): use less (on rank 1 of 2)\n"


if __name__ == "__main__":
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    if sys.argv[1] == "command":
        command.main(command.Parser(), lambda run: strand(run.comm), [], "use less")
    elif sys.argv[1] == "script":
        strand(world)
    else:
        found = {name: world.gather(outcome(world, case[0])) for name, case in CASES.items()}
        if world.rank == 0:
            print(json.dumps(found))
