"""The runtime that the command lines share: flags, MPI, progress, files and exit codes.

A command is a parser and a function that every rank calls::

    def work(run: command.Run) -> None:
        problem = ...                                  # from run.options, on run.comm
        result = run.solve(problem, region)
        with run.output() as folder:
            run.report(result, inputs={...}, columns={"symmetry": [...]})
            run.plot("eigenvalues.png", result.plot)
            ...                                        # any other file, into `folder`

    parser = command.Parser(prog="python -m example")
    parser.add_output_flags()
    parser.add_search_flags()
    sys.exit(command.main(parser, work))

Import DOLFINx, PETSc, Gmsh and matplotlib inside `work`: `main` first prepares their
environment, and says what to install when one of them is missing.
"""

from mri.command.arguments import Parser, finite, natural, positive
from mri.command.run import Run, main
from mri.machine import job_memory

__all__ = ["Parser", "Run", "finite", "job_memory", "main", "natural", "positive"]
