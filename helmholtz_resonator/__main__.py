"""The command line: `python -m helmholtz_resonator [reproduce | sweep] ...`."""

import sys
from pathlib import Path

from helmholtz_resonator import defaults, limits
from mri import command

_PROGRAM = "python -m helmholtz_resonator"
_INCOMPLETE = 3


def main(arguments: list[str]) -> int:
    """Run the command and return its exit code. Collective."""
    reduce = "raise --mesh-size, lower --degree or --groups, or spread the ranks over more nodes"
    if arguments[:1] == ["reproduce"]:
        return command.main(_reproduce_parser(), _reproduce, arguments[1:], reduce)
    if arguments[:1] == ["sweep"]:
        return command.main(_sweep_parser(), _sweep, arguments[1:], reduce)
    reached: list[bool] = []
    code = command.main(
        _search_parser(), lambda run: reached.append(_search(run)), arguments, reduce
    )
    return code or (0 if all(reached) else _INCOMPLETE)


def _search_parser() -> command.Parser:
    parser = command.Parser(
        prog=_PROGRAM,
        description="Find every neck width at which a Helmholtz resonator resonates.",
        epilog=f"`{_PROGRAM} reproduce` draws the figures of arXiv:2209.13205, and "
        f"`{_PROGRAM} sweep` the resonant widths against the wavenumber.",
    )
    group = parser.add_argument_group("resonator")
    group.add_argument(
        "--wavenumber", type=command.positive, default=defaults.WAVENUMBER, metavar="K",
        help="default: %(default)g",
    )  # fmt: skip
    group.add_argument(
        "--range", type=command.finite, nargs=2, default=defaults.RANGE, metavar=("A", "B"),
        help="the neck widths to search (default: {:g} {:g})".format(*defaults.RANGE),
    )  # fmt: skip
    group.add_argument(
        "--degree", type=command.natural, metavar="P",
        help=f"of the elements; above 2 the cells are curved (default: {defaults.DEGREE})",
    )  # fmt: skip
    group.add_argument(
        "--accuracy", type=command.positive, metavar="A",
        help="raise the degree and refine the mesh until each neck width's estimated error is "
        "below A; --degree and --mesh-size then say where to start",
    )  # fmt: skip
    source = group.add_mutually_exclusive_group()
    source.add_argument(
        "--mesh-size", type=command.positive, metavar="H",
        help=f"the length of the cells' edges (default: {defaults.MESH_SIZE})",
    )  # fmt: skip
    source.add_argument(
        "--mesh", type=Path, metavar="FILE",
        help="your own Gmsh mesh of the domain at z = 2, with groups named inlet and wall",
    )  # fmt: skip
    group.add_argument(
        "--response", action="store_true",
        help="plot the response to a uniform wave at the inlet, not that to a random source",
    )  # fmt: skip
    parser.add_search_flags()
    parser.add_output_flags()
    return parser


def _reproduce_parser() -> command.Parser:
    parser = command.Parser(
        prog=f"{_PROGRAM} reproduce",
        description="Run the experiment of arXiv:2209.13205 and draw its figures.",
    )
    parser.add_argument(
        "--mesh-size", type=command.positive, default=defaults.MESH_SIZE, metavar="H",
        help="the length of the cells' edges (default: %(default)s, the paper's problem size)",
    )  # fmt: skip
    parser.add_output_flags()
    # For the search that finds the true eigenvalues.
    parser.set_defaults(tol=1e-10, budget=None, seed=0, checkpoint=None, groups=None)
    return parser


def _sweep_parser() -> command.Parser:
    parser = command.Parser(
        prog=f"{_PROGRAM} sweep",
        description="Draw the resonant neck widths against the wavenumber.",
    )
    parser.add_argument(
        "--wavenumbers", type=command.positive, nargs=3, required=True, metavar=("A", "B", "N"),
        help="N wavenumbers from A to B; more are inserted where the curves are unclear",
    )  # fmt: skip
    parser.add_argument(
        "--range", type=command.finite, nargs=2, default=defaults.RANGE, metavar=("A", "B"),
        help="the neck widths to search (default: {:g} {:g})".format(*defaults.RANGE),
    )  # fmt: skip
    parser.add_argument(
        "--degree", type=command.natural, default=defaults.DEGREE, metavar="P",
        help="of the elements (default: %(default)s)",
    )  # fmt: skip
    parser.add_argument(
        "--mesh-size", type=command.positive, default=defaults.MESH_SIZE, metavar="H",
        help="the length of the cells' edges (default: %(default)s)",
    )  # fmt: skip
    parser.add_search_flags()
    parser.add_output_flags()
    return parser


def _sweep(run: command.Run) -> None:
    region, wavenumbers = (
        limits.neck_widths(*run.options.range),
        limits.wavenumbers(*run.options.wavenumbers),
    )
    from helmholtz_resonator.sweep import sweep

    sweep(run, region, wavenumbers)


def _search(run: command.Run) -> bool:
    region = limits.neck_widths(*run.options.range)
    if run.options.accuracy is not None:
        limits.check_accuracy(run.options.accuracy, run.options.range[1])
    from helmholtz_resonator.search import search

    return search(run, region)


def _reproduce(run: command.Run) -> None:
    from helmholtz_resonator.reproduce import reproduce

    reproduce(run)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
