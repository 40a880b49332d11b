"""OUTPUT4 files and DMIG cards: the right matrix, or a clear error."""

import gzip
import importlib.util
import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from mri import InputError
from mri.io.entries import Listed
from mri.io.matrices import read_matrix
from mri.io.problem_file import read_problem

needs_pyyeti = pytest.mark.skipif(not importlib.util.find_spec("pyyeti"), reason="needs pyYeti")
K = np.array([[2.5, -1, 0], [-1, 2, -0.125], [0, -0.125, 1e3]])
TEXTS = {
    "output4": """\
       3       3       6       2KAA     1P,2E12.5
       1       1       2
 2.50000E+00-1.00000E+00
       2       1       3
-1.00000E+00 2.00000E+00
-1.25000D-01
       3       2       2
-1.25000E-01 1.00000E+03
       4       1       1
 1.00000E+00
""",
    "large": """\
DMIG    KAA            0       6       2       0                       3
DMIG*   KAA                            7               1
*                      7               1 2.500000000D+00
DMIG*   KAA                            7               5
*                      7               1-1.000000000D+00
$ A comment, inside a card.
*                      7               5 2.000000000D+00
DMIG*   KAA                           12               0
*                      7               5-1.250000000D-01
*                     12               0 1.000000000D+03
""",
    "small": """\
GRID    7               0.      0.      0.                              +G
+G      1.
dmig    kaa     12                      12              1.+3
dmig    kaa     0       6       1
dmig    kaa     7       1               7       1       2.5             +A
+A      7       5       -1.
dmig\tkaa\t7\t5\t\t7\t5\t2.\t$ tabs, too
        12      0       -.125
""",
    "free": """\
DMIG,KAA,0,1,2,0
DMIG,KAA,7,1,,7,1,2.5,,+
+,7,5,-1.
DMIG,KAA,7,5,,7,1,-1.,
,7,5,2.,,12,,-1.25-1
DMIG,KAA,12,0,,7,5,-.125,
,12,0,1.E3
""",
}


def read(folder, content, name=None):
    (folder / "a").write_bytes(content.encode() if isinstance(content, str) else content)
    found = read_matrix(folder / "a", name)
    return (found.matrix if isinstance(found, Listed) else found).toarray()


@needs_pyyeti
@pytest.mark.parametrize("kind", TEXTS)
def test_encodings_and_line_ends(tmp_path, kind):
    for end in ("\n", "\r\n", "\r", " \n\n"):
        for encoding in ("utf-8", "utf-8-sig", "utf-16"):
            content = (end + TEXTS[kind].replace("\n", end)).encode(encoding)
            assert_array_equal(read(tmp_path, content), K)
    assert_array_equal(read(tmp_path, gzip.compress(TEXTS[kind].strip("\n").encode()), "Kaa"), K)


@needs_pyyeti
@pytest.mark.parametrize("layout", ["dense", "bigmat", "nonbigmat"])
@pytest.mark.parametrize(("binary", "endian"), [(False, "="), (True, "<"), (True, ">")])
def test_each_layout_of_output4(tmp_path, layout, binary, endian):
    with np.printoptions():  # The import changes them.
        from pyyeti.nastran import op4

    matrices = {"PHI": np.ones((3, 2)), "K": np.triu(K), "B": K * (1 - 2j), "ZERO": 0 * K}
    op4.write(str(tmp_path / "m"), matrices, binary=binary, endian=endian, sparse=layout)
    content = (tmp_path / "m").read_bytes()
    for name in ("K", "B", "ZERO"):
        assert_array_equal(read(tmp_path, content, name), matrices[name])
    for name, message in [(None, "holds PHI, K, B, ZERO; choose"), ("PHI", "is 3 × 2")]:
        with pytest.raises(InputError, match=message):
            read(tmp_path, content, name)


@needs_pyyeti
def test_complex_cards_have_parts_or_a_phase(tmp_path):
    cards = "DMIG,B,0,1,4,0,{}\nDMIG,B,1,1,,2,1,3.,90.\n"
    assert_array_equal(read(tmp_path, cards.format("")), [[0, 0], [3 + 90j, 0]])
    assert_allclose(read(tmp_path, cards.format(1)), [[0, 0], [3j, 0]])


@needs_pyyeti
def test_cards_are_aligned_by_grid_and_component_however_many_precede_them(tmp_path):
    mass = "DMIG,MAA,0,6,2,0\nDMIG,MAA,12,0,,12,0,4.\nDMIG,MAA,7,2,,7,2,3.\n"
    (tmp_path / "m.pch").write_text("$ 1 2 3\n" * 1000 + TEXTS["large"] + mass)
    terms = "".join(f'[[term]]\nmatrix = "m.pch:{m}"\nfunction = "z"\n' for m in ("MAA", "KAA"))
    (tmp_path / "p.toml").write_text(f'[region]\nshape = "half_plane"\n{terms}')
    mass, stiffness = read_problem(tmp_path / "p.toml").matrices
    assert sparse.issparse(stiffness)
    assert_array_equal(mass.toarray(), np.diag([0, 3, 0, 4]))
    assert_array_equal(stiffness.toarray(), np.insert(np.insert(K, 1, 0, 0), 1, 0, 1))


@needs_pyyeti
@pytest.mark.parametrize(
    ("kind", "old", "new", "message"),
    [
        ("output4", "-1.25000D-01", " -1.25000D-01", "line 6"),
        ("output4", "       4       1       1\n 1.00000E+00\n", "", "truncated"),
        ("output4", " 1.00000E+00\n", " 1.00000E+00\n" + TEXTS["output4"], "2 matrices are called"),
        ("large", "*                     12", "+                     12", "line 10"),
        ("large", "DMIG*   KAA                           12", " DMIG*  KAA 12", "first column"),
        ("large", " 2.000000000D+00", "", "column 7-5: expected a grid, a component and a value"),
        ("large", "2.500000000D", "2,500000000D", "line 3"),
        ("free", "0,1,2,0", "0,6,2,0", "row 7-5 and column 7-1 is given twice"),
        ("free", "0,1,2,0", "0,9,2,0", "its form is 9"),
        ("free", "DMIG,KAA,0,1,2,0\n", "", "one header card"),
        ("free", "1.E3", "1,5", "imaginary parts"),
        ("free", "-1.,\n", "-1.,", "at most ten"),
    ],
    ids=lambda value: value[:12],
)
def test_errors_name_the_cause(tmp_path, kind, old, new, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, TEXTS[kind].replace(old, new))


@needs_pyyeti
@pytest.mark.parametrize("kind", ["output4", "large", "free"])
def test_a_stray_letter_anywhere_changes_no_entry(tmp_path, kind):
    refused, content = 0, re.sub(r"\$.*\n", "", TEXTS[kind])
    for place in range(len(content)):
        if (
            content[place] == "\n"
            or content[place - 1] == "\n"
            or "DMIG" in content[place - 3 :][:7]
        ):
            continue  # That may make a card of another kind, which is rightly passed over.
        try:
            found = read(tmp_path, content[:place] + "x" + content[place + 1 :])
            assert_array_equal(found, K, str(place))
        except InputError:
            refused += 1
    assert refused > 10


@pytest.mark.parametrize("kind", ["output4", "free"])
def test_without_pyyeti_the_extra_is_named(tmp_path, monkeypatch, kind):
    for module in ("op4", "bulk"):
        monkeypatch.setitem(sys.modules, f"pyyeti.nastran.{module}", None)
    with pytest.raises(InputError, match="install the 'nastran' extra"):
        read(tmp_path, TEXTS[kind])
