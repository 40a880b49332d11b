import pytest

from mri import InputError, command


def parse(line):
    parser = command.Parser(prog="example")
    parser.add_argument("file", nargs="?")
    parser.add_argument("--range", nargs=2, type=command.finite)
    parser.add_argument("--mesh-size", type=command.positive)
    parser.add_output_flags()
    parser.add_search_flags()
    return parser.parse(line.split())


def test_petsc_options_are_set_aside_with_their_values():
    options, petsc = parse("a.toml -mat_mumps_icntl_14 50 -log_view --tol=1e-8 -x_y -1e-3 --quiet")
    assert petsc == ["-mat_mumps_icntl_14", "50", "-log_view", "-x_y", "-1e-3"]
    assert (options.file, options.tol, options.quiet) == ("a.toml", 1e-8, True)


def test_negative_numbers_are_values():
    options, petsc = parse("--range -1e-3 -.5")
    assert (options.range, petsc) == ([-0.001, -0.5], [])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("-tol 1e-8", "unknown flag -tol; did you mean --tol"),
        ("-mesh_size 1", "did you mean --mesh-size"),
        ("--mesh_size 1", "did you mean --mesh-size"),
        ("--budjet 3", "did you mean --budget"),
        ("--bud 3", "unknown flag --bud"),
        ("-mat_mumps_icntl_14=50", "after a space: -mat_mumps_icntl_14 50"),
        ("--tol nan", "--tol: must be a finite number"),
        ("--tol -1e-3", "--tol: must be positive"),
        ("--tol 2", "--tol: must be between 0 and 1"),
        ("--range -inf 1", "--range: must be a finite number"),
        ("--budget 0", "--budget: must be a whole number from 1 up"),
        ("--budget 2.5", "--budget: must be a whole number"),
        ("--seed -1", "--seed: must be a whole number from 0 up"),
        ("--groups 0", "--groups: must be a whole number"),
        ("--out=", "--out: must name a folder"),
        ("a b", "unrecognized arguments: b"),
    ],
)
def test_a_bad_flag_is_named_in_one_line(line, message):
    with pytest.raises(InputError, match=message) as caught:
        parse(line)
    assert "\n" not in str(caught.value)
