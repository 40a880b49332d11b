"""A small command on the shared runtime, which misbehaves in the way that it is told to."""

import json
import os
import resource
import sys

import numpy as np

from mri import InputError, SolverError, command
from mri.command import ending, launch

ERRORS = {"bug": ZeroDivisionError, "input": InputError, "solver": SolverError}


def fail(run):
    with run.output():
        run.write_json("data.json", {"new": True})
        if run.comm.rank in run.options.ranks:
            raise ERRORS[run.options.error]("planted failure")
        run.comm.allreduce(1)


def fill(run):
    with run.output() as folder:
        run.write_json("data.json", {"new": True})
        if run.comm.rank in run.options.ranks:
            with open("/dev/full", "w") as full:
                full.write("more than there is room for")
        (folder / f"rank{run.comm.rank}").touch()


def memory(run):
    resource.setrlimit(resource.RLIMIT_AS, (2**36, 2**36))
    np.ones(2**40)


def threads(run):
    from threadpoolctl import threadpool_info

    run.say(json.dumps(sorted({pool["num_threads"] for pool in threadpool_info()})))


def petsc(run):
    from petsc4py import PETSc

    run.say(json.dumps(PETSc.Options().getAll()))


def write(run):
    def draw():
        from matplotlib.figure import Figure

        figure = Figure(figsize=(1, 1))
        figure.text(0.5, 0.5, "λ")
        return figure

    with run.progress("Working") as show:
        for step in range(5001):
            show(step / 5000, f"step {step}")
    with run.output():
        run.say("λ is ready")
        run.write_json("data.json", {"ranks": run.comm.size, "pid": os.getpid()})
        if run.options.plot:
            run.plot("figure.png", draw)


if __name__ == "__main__":
    if os.getenv("DRIVER_IN_HASTE"):
        ending._GRACE = launch.PATIENCE = 0.1
    parser = command.Parser(prog="driver")
    parser.add_argument("action")
    parser.add_argument("--ranks", type=int, nargs="*", default=[])
    parser.add_argument("--error", default="bug")
    parser.add_argument("--plot", action="store_true")
    parser.add_output_flags()
    parser.add_search_flags()
    sys.exit(
        command.main(parser, lambda run: globals()[run.options.action](run), reduce="use less")
    )
