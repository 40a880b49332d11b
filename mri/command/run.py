"""One invocation of a command, from its arguments to its exit code."""

import importlib.util
import io
import os
import shutil
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import mri
from mri import folders, startup
from mri.command import ending, files, launch
from mri.command.arguments import Parser
from mri.command.progress import Progress, logged
from mri.command.termination import Termination
from mri.errors import IncompleteWarning, InputError
from mri.nearest import Nearest, Rightmost
from mri.parallel import Comm, on_root, together
from mri.regions import Region, describe

_REDUCE = "use a smaller problem or fewer --groups, or spread the ranks over more nodes"


class Run:
    """What a command's work function is given, on every rank.

    Attributes
    ----------
    options : argparse.Namespace
        The parsed flags.
    comm : mpi4py.MPI.Comm
        All ranks; without mpi4py, a stand-in for one.
    """

    def __init__(self, comm: Comm, termination: Termination | None = None) -> None:
        self.options = Namespace()
        self.comm = comm
        self._code = ending.COMPLETE
        self._started = time.perf_counter()
        self._seconds: dict[str, float] = {}
        self._staged: Path | None = None
        self._record: dict[str, Any] | None = None
        self._warned: set[str] = set()
        self._reminders: list[str] = []
        self._unsaid: list[str] | None = None
        self._termination = termination or Termination()

    def say(self, text: str) -> None:
        """Print from rank 0, unless --quiet was given. Inside `output` this waits for its end."""
        if self._unsaid is not None:
            # mpirun kills the job when it writes to a closed pipe, so the files come first.
            self._unsaid.append(text)
        elif self._talks:
            try:
                print(text, flush=True)
            except OSError:
                # A closed pipe, as after `| head`, is no reason to lose the files.
                ending.silence(sys.stdout.fileno())

    def warn(self, text: str, grave: bool = False) -> None:
        """Print a warning from rank 0, once, even with --quiet. A grave one is repeated last."""
        self._reminders += [text] * (grave and self._talks and text not in self._warned)
        if self.comm.rank == 0 and text not in self._warned:
            self._warned.add(text)
            ending.tell(f"warning: {text}")

    def on_root(self, work: Callable[[], Any]) -> Any:
        """Call `work` on rank 0, and give all ranks its result or its exception. Collective."""
        return on_root(self.comm, work)

    def progress(self, label: str) -> closing[Progress]:
        """A context that gives a function `show(fraction, text)`, silent except on rank 0."""
        return closing(Progress(label, self._talks))

    def solve(self, problem: Any, region: Region | Nearest | Rightmost, **options: Any) -> Any:
        """Call `mri.solve` with the search flags and `options`, and show progress. Collective.

        The time until this call counts as set-up. An incomplete result makes the exit code 3.
        After the search SIGTERM is put off, so that a finished run is not lost.
        """
        result = self._search(partial(mri.solve, problem, region), options)
        if result.completeness == "incomplete":
            self._code = ending.INCOMPLETE
        return result

    def track(self, family: Any, region: Region, parameters: Any, **options: Any) -> Any:
        """The like for `mri.track`. Collective."""
        curves = self._search(partial(mri.track, family, region, parameters), options)
        if any(result.completeness == "incomplete" for result in curves.results):
            self._code = ending.INCOMPLETE
        return curves

    def verify(self, problem: Any, region: Any, values: Any, vectors: Any, **options: Any) -> Any:
        """The like for `mri.verify`. A set that does not hold makes the exit code 3. Collective."""
        checked = self._search(partial(mri.verify, problem, region, values, vectors), options)
        if not checked.holds:
            self._code = ending.INCOMPLETE
        return checked

    def response(self, problem: Any, load: Any, points: Any, **options: Any) -> Any:
        """The like for `mri.response`, which is given only `options` and no flags. Collective."""
        work = partial(mri.response, problem, load, points)
        response = self._watch("Responding", work, options, counts=False)
        if not response.converged:
            self._code = ending.INCOMPLETE
        return response

    def _search(self, search: Callable[..., Any], options: dict[str, Any]) -> Any:
        names = ("tol", "budget", "seed", "checkpoint", "groups", "method")
        flags = {name: value for name, value in vars(self.options).items() if name in names}
        return self._watch("Searching", search, flags | options)

    def _watch(
        self, label: str, work: Callable[..., Any], options: dict[str, Any], counts: bool = True
    ) -> Any:
        """Do the work, and show its progress. `counts` says that it finds eigenvalues."""
        self._termination.allow()
        verbose = getattr(self.options, "verbose", False)
        begun = time.perf_counter()
        shown = closing(Progress(label, self._talks and not verbose))
        with shown as show, logged(verbose), warnings.catch_warnings():
            warnings.simplefilter("ignore", IncompleteWarning)

            def progress(p: Any) -> None:
                found = p.found if p.expected is None else f"{p.found} of {p.expected}"
                text = f"factorizations {p.factorizations}, {p.activity}"
                show(p.fraction, f"found {found}, {text}" if counts else text)

            result = work(progress=progress, **options)
            self._termination.put_off()
        self._seconds = {"setup": begun - self._started, "solve": time.perf_counter() - begun}
        return result

    @contextmanager
    def output(self) -> Iterator[Path]:
        """A folder whose files move into --out if the block succeeds on all ranks. Collective.

        `report`, `plot`, `write_csv` and `write_json` are called inside this block.
        """
        self._termination.put_off()
        out = self.options.out
        self._staged = staged = self.on_root(lambda: files.stage(out))
        self._unsaid = []
        try:
            yield staged
            self.comm.barrier()
            names = self.on_root(lambda: files.publish(staged, out, self._record))
        finally:
            unsaid, self._unsaid = self._unsaid, None
            for text in unsaid:
                self.say(text)
        self._staged = self._record = None
        self.say(f"Wrote to {out}: {', '.join(names)}")

    def report(
        self,
        result: Any,
        inputs: Mapping[str, Any] | None = None,
        columns: Mapping[str, Any] | None = None,
        scaled: Sequence[float] | None = None,
        further: Mapping[str, Any] | None = None,
    ) -> None:
        """Print the table and the verdict; write `results.json` and `eigenvalues.csv`. Collective.

        Parameters
        ----------
        result : mri.Result
            What `solve` returned.
        inputs : mapping, optional
            Recorded beside the flags, under "inputs".
        columns : mapping, optional
            Further columns, each with one value per eigenvalue.
        scaled : sequence of float, optional
            Scaled residuals. They are printed in place of the plain ones, and recorded beside them.
        further : mapping, optional
            Further entries of `results.json`.
        """
        columns = dict(columns or {})
        if scaled is not None:
            self.say(f"\n{result.table(residual=[f'{r:.1e}' for r in scaled], **columns)}\n")
            self.say("The residuals are scaled: each row's is divided by the size of that row.")
            columns["scaled_residual"] = scaled
        elif len(result.eigenvalues):
            self.say(f"\n{result.table(**columns)}\n")
        self.conclude(result.summary, result.completeness != "incomplete")
        values = result.eigenvalues
        table = {"re": values.real, "im": values.imag, "residual": result.residuals}
        table |= {"error": result.errors, **columns}
        self.write_csv("eigenvalues.csv", table)
        rows = zip(*table.values(), strict=True)
        data = {
            "eigenvalues": [dict(zip(table, row, strict=True)) for row in rows],
            "kernels": [{"re": z.real, "im": z.imag, "dimension": n} for z, n in result.kernels],
            "completeness": result.completeness,
            "reason": result.reason,
            "region": describe(result.region),
            "unknowns": result.unknowns,
        }
        self.record(result, inputs, {**data, **(further or {})})

    def record(
        self, result: Any, inputs: Mapping[str, Any] | None, data: Mapping[str, Any]
    ) -> None:
        """Have `results.json` hold the data, the result's cost, the inputs and the versions."""
        self._record = {
            **data,
            "ranks": self.comm.size,
            "factorizations": result.factorizations,
            "solves": result.solves,
            "seconds": self._seconds,
            "inputs": {**vars(self.options), **(inputs or {})},
            "versions": files.versions(),
        }

    def conclude(self, summary: str, is_good: bool) -> None:
        """Print a verdict. A bad one is printed even with --quiet."""
        if not (is_good or self._talks):
            self.warn(summary)
        self.say(summary)

    def plot(self, names: str | Sequence[str], draw: Callable[[], Any]) -> None:
        """Save the Figure that `draw` returns on rank 0, under one name or several. Collective."""

        def save() -> None:
            if importlib.util.find_spec("matplotlib") is None:
                self.warn("no plots were drawn, since they need matplotlib: pip install matplotlib")
                return
            figure = draw()
            for name in [names] if isinstance(names, str) else names:
                figure.savefig(self._path(name))

        self.on_root(save)

    def write_csv(self, name: str, columns: Mapping[str, Any]) -> None:
        """Write rank 0's named columns. Collective."""
        self.on_root(lambda: files.write_csv(self._path(name), columns))

    def write_json(self, name: str, data: Mapping[str, Any]) -> None:
        """Write rank 0's data as strict JSON, with a `format_version`. Collective."""
        self.on_root(lambda: files.write_json(self._path(name), data))

    @property
    def _talks(self) -> bool:
        return self.comm.rank == 0 and not getattr(self.options, "quiet", False)

    def _path(self, name: str) -> Path:
        if self._staged is None:
            raise RuntimeError(f"{name} must be written inside `with run.output():`")
        return self._staged / name

    def _discard(self) -> None:
        if self._staged is not None:
            shutil.rmtree(self._staged, ignore_errors=True)

    def _check(self) -> None:
        groups = getattr(self.options, "groups", None)
        if groups and self.comm.size % groups:
            raise InputError(f"--groups {groups} must divide the number of ranks, {self.comm.size}")
        for flag in ("out", "checkpoint"):
            if folder := getattr(self.options, flag, None):
                files.check_folder(f"--{flag}", folder)
        if importlib.util.find_spec("matplotlib"):
            folders.provide_matplotlib_folder()


def main(
    parser: Parser,
    work: Callable[[Run], None],
    arguments: Sequence[str] | None = None,
    reduce: str = _REDUCE,
) -> int:
    """Run a command and return its exit code. Collective over all ranks.

    Parameters
    ----------
    parser : Parser
        The command's flags.
    work : callable
        Called on every rank. It may raise on any of them: all then end, with one message.
    arguments : sequence of str, optional
        By default, those of the process.
    reduce : str, optional
        The advice to give when memory runs out.

    Returns
    -------
    int
        0 complete, 2 bad input, 3 incomplete, 128 + the signal if interrupted, otherwise 1.
    """
    launch.limit_threads()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with Termination() as termination:
        comm = startup.world()
        if mismatch := launch.mismatch(comm):
            if mismatch.speaks:
                ending.tell(f"error: {mismatch.message}")
            else:
                time.sleep(launch.PATIENCE)
            return ending.BAD_INPUT
        last_words = comm.Dup() if comm.size > 1 else comm
        run = Run(comm, termination)

        def abort(_: Any, error: BaseException, __: Any) -> None:
            ending.abort(last_words, ending.explain(error, reduce), run._discard)

        # A search reports here an error on which it has to abort the job.
        excepthook, sys.excepthook = sys.excepthook, abort
        try:
            termination.allow()
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: run.warn(str(message))
                _perform(run, parser, work, sys.argv[1:] if arguments is None else arguments)
            termination.put_off()
            outcome = ending.Outcome(run._code)
        except BaseException as error:
            termination.put_off()
            outcome = ending.explain(error, reduce)
        finally:
            sys.excepthook = excepthook
        return ending.conclude(last_words, outcome, run._discard)


def _perform(
    run: Run, parser: Parser, work: Callable[[Run], None], arguments: Sequence[str]
) -> None:
    try:
        with redirect_stdout(io.StringIO()) as text:
            run.options, petsc = parser.parse(arguments)
    except SystemExit:  # --help or --version
        run.say(text.getvalue().rstrip())
        return
    launch.pass_to_petsc(petsc)
    run.options.petsc_options = os.environ.get("PETSC_OPTIONS") or " ".join(petsc)
    launch.keep_signals_from_petsc()
    together(run.comm, folders.provide_home)
    run.on_root(run._check)
    work(run)
    for warning in run._reminders:
        ending.tell(f"warning, again: {warning}")
    if petsc and "petsc4py.PETSc" not in sys.modules:
        run.warn(f"this run did not use PETSc, so {' '.join(petsc)} had no effect")
