import re

import numpy as np
import pytest
from scipy import sparse

import mri
from mri.io.problem_file import read_problem

K = np.array([[2.0, -1], [0, 3]])
DISK = 'shape = "disk"\ncenter = "1 + 2i"\nradius = 1.5e3'
CLEAN = f"""# Größe
[constants]
tau = 0.5
rate = "2 * tau"

[region]
{DISK}

[[term]]
matrix = "data/new.npz:K"  # It's "relative"
function = 1

[[term]]
matrix = "identity"
function = "-rate * z"
"""


@pytest.fixture
def read(tmp_path):
    (tmp_path / "data").mkdir()
    np.savez(tmp_path / "data/new.npz", K=K, big=np.eye(3), hollow=np.diag([1, 0]))

    def read(content):
        (tmp_path / "p.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_problem(tmp_path / "p.toml")

    return read


SPELLINGS = {
    **{
        name: CLEAN.encode(name) for name in ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "blank lines and spaces": CLEAN.replace("\n", " \n\n \t"),
    "no-break spaces": CLEAN.replace(" ", "\u00a0"),
    "upper-case keys": re.sub(r"(?m)^\[*\w+", lambda key: key[0].upper(), CLEAN),
    "mixed headings": CLEAN.replace("[[term]]", "[[Term]]", 1),
    "upper-case words": CLEAN.replace("disk", "Disk").replace("identity", "IDENTITY"),
    "typeset minus": CLEAN.replace("-rate", "–rate"),
    "british": CLEAN.replace("center", "centre").replace("disk", "disc"),
    "fortran": CLEAN.replace("1.5e3", "0.15D+04 # wide").replace("0.5", ".5d0"),
    "25 digits": CLEAN.replace("1.5e3", "1500.000000000000000000001"),
    "25-digit integer": CLEAN.replace("0.5", "5" + "0" * 24).replace("* tau", "* tau / 1e25"),
    "backslash": CLEAN.replace("data/", "data\\"),
    "escaped backslash": CLEAN.replace("data/", ".\\\\data\\\\"),
    "literal backslash": CLEAN.replace('"data/new.npz:K"', r"'data\new.npz:K'"),
    "version": "format_version = 1\n" + CLEAN,
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_give_the_same_problem(read, name):
    file = read(SPELLINGS[name])
    assert (file.region, file.count) == (mri.Disk(1 + 2j, 1500), "auto")
    t = sum(f(3j) * a for f, a in zip(file.functions, file.matrices, strict=True))
    np.testing.assert_allclose(t, K - 3j * np.eye(2), rtol=1e-15)


@pytest.mark.parametrize(
    ("keys", "region"),
    [
        ('shape="interval"; start=-1; end="2*pi"', mri.Interval(-1, 2 * np.pi)),
        ('shape="rectangle"; lower_left=0; upper-right="1+i"', mri.Rectangle(0, 1 + 1j)),
        ('shape="ellipse"; center=1; a=2; b="tau"', mri.Ellipse(1, 2, 0.5)),
        ('shape="bernstein"; start=-1; end=1; rho=2', mri.Ellipse(0, 1.25, 0.75)),
        ('shape="polygon"; vertices=[0,1D0, "i"]', mri.Polygon((0, 1, 1j))),
        ('shape="half-plane"', mri.HalfPlane()),
        ('shape="half_plane"; point=-1; direction="i"', mri.HalfPlane(-1, 1j)),
        ('shape="rightmost"; count=2; direction=-1', mri.Rightmost(2, -1)),
        ('shape="nearest"; target="2i"; count=10', mri.Nearest(2j, 10)),
        (
            'shape="Nearest"; target=0; count=3.0; within={shape="half plane"}',
            mri.Nearest(0, 3, mri.HalfPlane()),
        ),
    ],
)
def test_every_shape(read, keys, region):
    assert read(CLEAN.replace(DISK, keys.replace(";", "\n"))).region == region


def test_identities_alone_make_a_scalar_equation(read):
    file = read(CLEAN.replace("data/new.npz:K", "identity") + '[search]\ncount = "Winding"')
    assert [a.shape for a in file.matrices] == [(1, 1)] * 2 and file.count == "winding"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("radius", "raduis", "[region]: unknown key 'raduis'; did you mean 'radius'?"),
        ("radius = 1.5e3", "", "[region]: radius is missing"),
        ("radius = 1.5e3", "radius = 1\nRadius = 2", "radius is given twice"),
        ("1.5e3", "-1", "radius must be positive"),
        ("1.5e3", "nan", "[region]: radius: "),
        ("1.5e3", "true", "radius: expected a number"),
        ("1.5e3", "9" * 5000, "radius: the expression has 5000 characters"),
        ("1.5e3", '"z"', "radius: this must not depend on z"),
        ("1.5e3", "1,5", "line 9"),
        ("1.5e3", "[" * 5000, "TOML"),
        ('"1 + 2i"', "1 + 2i", "go in straight quotes"),
        ('"1 + 2i"', "[1, 2]", 'such as "1 + 2i"'),
        ('"disk"', '"blob"', "unknown shape 'blob'; expected one of: interval, disk"),
        ('shape = "disk"', "", "the key shape"),
        ("[region]", "[regoin]", "did you mean 'region'?"),
        ("[region]", "[[region]]", "expected one table"),
        ("function = 1", "fucntion = 1", "term 1: unknown key 'fucntion'"),
        ("function = 1", "", "term 1: function is missing"),
        ("-rate * z", "-rte * z", "term 2: function: at column 2 of '-rte * z': unknown name"),
        ("-rate * z", "Tau * z", "unknown name 'Tau'; did you mean 'tau'?"),
        ("-rate * z", "2", "no term's function depends on z"),
        ("tau = 0.5", "i = 0.5", "'i' is built in"),
        ("tau = 0.5", 'tau = "rate"', "[constants]: tau: "),
        (":K", ":M", "term 1: DIR/data/new.npz:M: there is no 'M'; the file holds K, big, hollow"),
        ("new.npz:K", "old.npz", "term 1: DIR/data/old.npz: No such file"),
        ("/new.npz:K", "", "Is a directory"),
        ('"identity"', '"data/new.npz:big"', "big is 3 × 3, but data/new.npz:K is 2 × 2"),
        ('"identity"', '""', "term 2: matrix must be a file name"),
        ("# Größe", "format_version = 2", "only 1 is known"),
        ("# Größe", "[search]\ncount = 3", "[search]: unknown count"),
        ("# Größe", "a" + ".a" * 30_000 + " = 1", "at most 8 parts"),
        ("# Größe", "[a" + " . 'a'" * 30_000 + "]", "at most 8 parts"),
        ("# Größe", 'a = "' + '\\"' * 300_000, "not valid TOML"),
        ("tau = 0.5", "".join(f"c{k} = 1\n" for k in range(2000)), "at most 1,000"),
        (DISK, 'shape = "polygon"\nvertices = [' + "1," * 5001 + "]", "at most 5,000"),
        ("function = 1", "function = 1\nprecision = 'single'", "only for a PETSc"),
        ("function = 1", "function = 1\nnormalize = true", "term 1: normalize needs a Hermitian"),
        ("function = 1", "function = 1\nnormalize = 'M'", "unknown normalize 'M'"),
        (CLEAN, "", "region is missing"),
    ],
    ids=lambda value: value[:20],
)
def test_errors_give_file_and_place_in_one_line(read, tmp_path, old, new, message):
    with pytest.raises(mri.InputError) as caught:
        read(CLEAN.replace(old, new))
    text = str(caught.value).replace(str(tmp_path), "DIR")
    assert text.startswith("DIR/p.toml: ") and message in text and "\n" not in text


def test_an_empty_column_is_refused(read):
    with pytest.raises(mri.InputError, match="column 2 of 2 is zero in every matrix"):
        read(CLEAN.replace("identity", "data/new.npz:K").replace(":K", ":hollow"))


def terms(folder, *texts, head=""):
    body = "".join(f'[[term]]\nfunction = "z"\n{text}\n' for text in texts)
    (folder / "p.toml").write_text(f'{head}\n[region]\nshape = "half_plane"\n{body}')
    file = read_problem(folder / "p.toml")
    return [sparse.csr_array(matrix).toarray().tolist() for matrix in file.matrices], file.warnings


def test_one_triangle_gets_a_warning_until_the_term_says_what_it_is(tmp_path):
    whole = np.array([[1, 2, 3, 4], [2, 5, 6, 7], [3, 6, 8, 9], [4, 7, 9, 1]])
    blocks = np.triu(whole) + np.diag([2, 0, 0], -1)  # As in PETSc's SBAIJ with blocks.
    for half in (np.triu(whole), np.tril(whole), blocks):
        np.save(tmp_path / "k.npy", half)
        assert "k.npy is triangular" in terms(tmp_path, 'matrix = "k.npy"')[1][0]
        assert terms(tmp_path, 'matrix = "k.npy"\nsymmetric = true') == ([whole.tolist()], [])
        assert terms(tmp_path, 'matrix = "k.npy"\nsymmetric = false') == ([half.tolist()], [])
    np.save(tmp_path / "k.npy", [[1, 1j], [0, 2]])
    assert terms(tmp_path, 'matrix = "k.npy"\nsymmetric = "hermitian"')[0] == [[[1, 1j], [-1j, 2]]]
    np.save(tmp_path / "k.npy", [[1, 2], [3, 4]])
    assert not terms(tmp_path, 'matrix = "k.npy"')[1]
    with pytest.raises(mri.InputError, match=r"not symmetric: entries \(1, 2\) and \(2, 1\)"):
        terms(tmp_path, 'matrix = "k.npy"\nsymmetric = true')


def test_files_that_state_no_size_take_that_of_the_others(tmp_path):
    (tmp_path / "K.mtx").write_text("5,1,5,1,1\n5,4,5,4,2\n9,1,9,1,3\n")
    (tmp_path / "M.mtx").write_text("9,1,9,1,7\n")
    (tmp_path / "C.txt").write_text("1 1 4\n")
    matrices, _ = terms(
        tmp_path, 'matrix = "K.mtx"', 'matrix = "M.mtx"', 'matrix = "C.txt"\nfirst_index = 0'
    )
    assert [np.diag(m).tolist() for m in matrices] == [[1, 2, 3], [0, 0, 7], [0, 4, 0]]


def test_if_some_triplets_count_from_zero_all_must_say_how_they_count(tmp_path):
    (tmp_path / "K.txt").write_text("0 0 4\n1 1 5\n")
    (tmp_path / "C.txt").write_text("1 1 4\n")
    with pytest.raises(mri.InputError, match=r"C\.txt must say first_index too"):
        terms(tmp_path, 'matrix = "K.txt"\nfirst_index = 0', 'matrix = "C.txt"')


def test_one_term_may_give_the_inner_product(read, tmp_path):
    assert read(CLEAN).inner is None
    np.save(tmp_path / "m.npy", [[2, 1], [1 + 1e-9, 2]])
    mass = CLEAN.replace('"identity"', '"m.npy"\nnormalise = true')
    np.testing.assert_array_equal(inner := read(mass).inner, inner.T)
    np.testing.assert_allclose(inner, [[2, 1], [1, 2]])
    with pytest.raises(mri.InputError, match="term 3: only one term may say normalize"):
        read(mass + '[[term]]\nmatrix = "identity"\nfunction = 1\nnormalize = true')


def test_the_variable_may_have_another_name(read):
    renamed = CLEAN.replace("-rate * z", "-rate .* ω.^2 ./ 2")
    with pytest.raises(mri.InputError, match='called z, unless variable = "ω" stands above'):
        read(renamed)
    with pytest.raises(mri.InputError, match="variable must stand above the first heading"):
        read(renamed + '\nvariable = "ω"')
    assert read('variable = "ω"\n' + renamed).functions[1](4) == read(CLEAN).functions[1](8)


@pytest.mark.parametrize("value", ['"5 kHz"', '"5kHz"', '"5 * kHz"', "5 kHz"])
def test_a_unit_is_named(read, value):
    with pytest.raises(mri.InputError, match="units"):
        read(CLEAN.replace("1.5e3", value))


@pytest.mark.parametrize("content", ["%%MatrixMarket matrix array real general\n", "1,2\n3,4\n"])
def test_a_matrix_is_no_problem_file(read, content):
    with pytest.raises(mri.InputError, match=r"this is a matrix.*python -m mri example"):
        read(content)
