"""Tables, triplets, Abaqus and Harwell-Boeing files: the right matrix, or a clear error."""

import gzip
import re
import zipfile

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy import sparse

from mri import InputError
from mri.io import text
from mri.io.entries import Listed
from mri.io.matrices import read_matrix

K = np.array([[2.5, -1, 0], [-1, 2, -0.125], [0, -0.125, 1e3]])
LOWER = [(1, 1, 2.5), (2, 1, -1.0), (2, 2, 2.0), (3, 2, -0.125), (3, 3, 1e3)]
ALL = LOWER + [(j, i, x) for i, j, x in LOWER if i != j]
NODES = {1: (-4, 1), 2: (7, 1), 3: (7, 3)}


def lines(rows, separator):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def boeing(kind, values, descriptor="(1P,3E12.4)", right_hand_side=False):
    rows = ["".join(values[i : i + 3]) for i in range(0, len(values), 3)]
    return (
        f"A title 1 2 3\n{2 + len(rows):14}{1:14}{1:14}{len(rows):14}{int(right_hand_side):14}\n"
        f"{kind}{3:25}{3:14}{5:14}{0:14}\n(4I1)           (5I1)           {descriptor}\n"
        + "F             1             0\n" * right_hand_side
        + "1356\n12233\n"
        + lines([[row] for row in rows], "")
        + " 1.0 2.0 3.0\n" * right_hand_side
    )


VALUES = [f"{x:12.5E}" for *_, x in LOWER]
FILES = {
    "dense.txt": lines(K, " "),
    "dense.csv": lines(K, ","),
    "ascii.mat": lines(K, "\t"),
    "triplets.txt": lines(ALL, " "),
    "triplets.csv": lines(ALL, ","),
    "Job_STIF1.mtx": lines([(*NODES[i], *NODES[j], x) for i, j, x in LOWER], ", "),
    "unsymmetric.txt": lines([(*NODES[i], *NODES[j], x) for i, j, x in ALL], ","),
    "k.rsa": boeing("RSA", VALUES),
    "k.rb": boeing("rsa", VALUES, right_hand_side=True),
    "named.csv": "col,row,value\n" + lines(ALL, ","),
    "Z1.mtx": "** A substructure\n*USER ELEMENT, NODES=2, LINEAR\n1, 3\n2, 1\n"
    "*MATRIX,TYPE=STIFFNESS\n2.5,\n-1.0, 2.0\n0.0, -.125, 1000.0\n",
    "k.mtx": "%%MatrixMarket matrix coordinate real symmetric\n3 3 5\n" + lines(LOWER, " "),
}
TABLES = list(FILES)[:7]


def read(folder, name, content, *options):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    found = read_matrix(path, None, *options)
    return sparse.csr_array(found.matrix if isinstance(found, Listed) else found).toarray()


@pytest.mark.parametrize("name", FILES)
def test_encodings_and_line_ends(tmp_path, name):
    for end in ("\n", "\r\n", "\r", " \n\n"):
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"):
            content = FILES[name].replace("\n", end).encode(encoding)
            assert_array_equal(read(tmp_path, name, content), K)
    assert_array_equal(read(tmp_path, name, gzip.compress(FILES[name].strip().encode())), K)


@pytest.mark.parametrize("name", TABLES)
def test_titles_comments_and_separators(tmp_path, name):
    rows = [re.split(r"[,\s]+", line) for line in FILES[name].splitlines()]
    for separator in (",", ";", "\t", " , ", "   "):
        plain = lines(rows, separator)
        for content in (
            f"Steifigkeit für Fall 2\n{separator * 2}\nrow{separator}column\n{plain}",
            "# 1 2 3\n" + plain.replace("\n", f"{separator}\n") + "% end",
            lines([[f'"{cell}"' for cell in row] for row in rows], separator),
            plain.replace("1000.0", "+1D3").replace("-", "−"),
        ):
            assert_array_equal(read(tmp_path, name, content), K)


def test_complex_matrices(tmp_path):
    matrix = K * (1 - 2j)
    np.savetxt(tmp_path / "numpy.txt", matrix)
    assert_array_equal(read_matrix(tmp_path / "numpy.txt"), matrix)
    matlab = lines([[f"{z.real}{z.imag:+}i" for z in row] for row in matrix], ",")
    assert_array_equal(read(tmp_path, "a.csv", matlab), matrix)
    parts = lines([(i, j, x, -2 * x) for i, j, x in ALL], " ")
    assert_array_equal(read(tmp_path, "a.txt", parts, "triplets"), matrix)
    pairs = [f"{part:12.5E}" for i, j, x in LOWER for part in (x, x * (i != j))]
    lower, diagonal = np.tril(K, -1) * (1 + 1j), np.diag(np.diag(K))
    for kind, upper in [("CSA", lower.T), ("CHA", lower.conj().T), ("CZA", -lower.T), ("CUA", 0)]:
        assert_array_equal(read(tmp_path, "a", boeing(kind, pairs)), lower + diagonal + upper)


def test_fortrans_spellings_and_scipys_files(tmp_path):
    tiny = boeing("RSA", [*VALUES[:4], " 0.10000-100"], "(3D12.5)")
    assert read(tmp_path, "a", tiny)[2, 2] == 1e-101
    assert_array_equal(read(tmp_path, "a", boeing("PSA", [], "")), K != 0)
    values = np.random.default_rng(0).random((30, 30))
    matrix = sparse.csc_matrix(values * (values < 0.2) - np.eye(30))
    scipy.io.hb_write(tmp_path / "a.hb", matrix)
    assert_array_equal(read_matrix(tmp_path / "a.hb").toarray(), matrix.toarray())


@pytest.mark.parametrize(
    ("descriptor", "spell"),
    [
        ("(3(1PE12.5))", "{:12.5E}".format),
        ("(1P3D12.5)", lambda x: f"{x:12.5E}".replace("E+", "D ")),
        ("(3(1X,ES12.5E2))", "|{:+12.5E}".format),
        ("(SP,3(E12.5,2X))", "{:+12.5E}**".format),
        ("(2(E11.4),1E11.4)", lambda x: f"{x:+.5E}".replace("E", "")),
        ("(1P,3G12.4)", "{:8.3f}    ".format),
        ("(1P,0P,3F8.3)", "{:8.3f}".format),
        ("(1E12.5)", "{:+12.5E}".format),
    ],
)
def test_fortrans_fields(tmp_path, descriptor, spell):
    content = boeing("RSA", [spell(x) for *_, x in LOWER], descriptor)
    assert_array_equal(read(tmp_path, "a", content), K)


@pytest.mark.parametrize("separator", [",", ";", "\t", "  "])
@pytest.mark.parametrize(
    "header",
    [
        ("col", "row", "value"),
        ("Value", "Column", "Row"),
        ("j", "i", "stiffness"),
        ("i", "note", "ROW_INDEX", "col_index", "unit", "data", "more", "words"),
        ("row", "col", "id", "value(N/m)"),
    ],
    ids=" ".join,
)
def test_triplets_are_read_by_the_names_of_their_columns(tmp_path, header, separator):
    matrix = np.triu(K) + 2 * np.tril(K, -1)
    roles = {"row": 0, "col": 1, "val": 2, "dat": 2, "sti": 2, "id": 3}
    roles |= {"i": 0, "j": 1} if "j" in header else {}
    rows = [
        [
            (i, j, matrix[i - 1, j - 1], 7, '"a, b"')[roles.get(name[:3].lower(), 4)]
            for name in header
        ]
        for i, j, _ in ALL
    ]
    for above in ("", "# ", "% row col value\nThe model\n\n"):
        assert_array_equal(read(tmp_path, "a", above + lines([header, *rows], separator)), matrix)


def test_named_columns_hold_parts_or_several_matrices(tmp_path):
    rows = [(k, -2 * x, i, j, x) for k, (i, j, x) in enumerate(ALL)]
    assert_array_equal(read(tmp_path, "a", ",imag,row,col,real\n" + lines(rows, ",")), K * (1 - 2j))
    assert_array_equal(read(tmp_path, "a", ",M,row,col,data\n" + lines(rows, ",")), K)
    assert_array_equal(read_matrix(tmp_path / "a", "m").matrix.toarray(), -2 * K)
    padded = "row,col,value,note\n" + lines([(*entry, "steel", "") for entry in ALL], ",")
    assert_array_equal(read(tmp_path, "b", padded), K)
    unnamed = "row col a b\n" + lines([(i, j, x, -2 * x) for i, j, x in ALL], " ")
    assert_array_equal(read(tmp_path, "a", unnamed, "triplets"), K * (1 - 2j))


@pytest.mark.parametrize(
    ("title", "name"),
    [
        ("Stiffness by row and column", "triplets.txt"),
        ("# rows cols: 3", "dense.txt"),
        ("row, row dof, col, col dof, value", "Job_STIF1.mtx"),
    ],
)
def test_a_title_that_speaks_of_rows_and_columns_is_no_header(tmp_path, title, name):
    assert_array_equal(read(tmp_path, name, f"{title}\n{FILES[name]}"), K)


def test_a_substructure_has_named_matrices_that_are_listed_by_columns(tmp_path):
    damping = "*Matrix, type=Viscous Damping\n1, 2, 3,\n4, 5, 6\n** a load\n7, 8, 0.9+001\n"
    (path := tmp_path / "Z1.mtx").write_text(FILES["Z1.mtx"] + damping)
    assert_array_equal(read_matrix(path, "stiffness"), K)
    assert_array_equal(read_matrix(path, "VISCOUS DAMPING"), np.arange(1, 10).reshape(3, 3).T)
    for content, message in [
        (FILES["Z1.mtx"] + damping, "holds STIFFNESS, VISCOUS DAMPING; choose one"),
        (FILES["Z1.mtx"].rpartition("0.0, -")[0], "needs 6 numbers"),
        (FILES["Z1.mtx"] * 2, "2 Abaqus elements"),
    ]:
        with pytest.raises(InputError, match=message):
            read(tmp_path, "Z1.mtx", content)


def test_calculix_lists_one_triangle(tmp_path):
    upper = lines([(j, i, x) for i, j, x in LOWER], " ")
    assert_array_equal(read(tmp_path, "job.sti", upper), K)
    assert_array_equal(read(tmp_path, "JOB.MAS.gz", gzip.compress(upper.encode())), K)
    assert_array_equal(read(tmp_path, "job.mas", "1 1 2\n1 2 1\n2 2 3\n"), [[2, 1], [1, 3]])
    assert_array_equal(read(tmp_path, "job.sti", lines(ALL, " ")), K)


def test_a_table_that_fits_two_formats_needs_the_key(tmp_path):
    content = "1 1 5\n2 2 6\n3 3 7\n"
    with pytest.raises(InputError, match=r'format = "dense".*format = "triplets"'):
        read(tmp_path, "a.txt", content)
    assert_array_equal(read(tmp_path, "a.txt", content, "triplets"), np.diag([5, 6, 7]))
    assert read(tmp_path, "a.txt", content, "dense")[0].tolist() == [1, 1, 5]
    assert_array_equal(read(tmp_path, "a.txt", content, "triplets", 0), np.diag([0, 5, 6, 7]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,5;2\n3;4\n", "line 1 ('1,5;2'): '1,5' is no number; write a decimal point"),
        ("1,5 2\n3,5 4\n", "'5 2' is no number"),
        ("1,1,2,5\n2,2,3,5\n", 'format = "triplets"'),
        ("1,,2\n1,2,3\n1,2,3\n", "an empty cell"),
        ("1 2\n\n3\n", "line 3 ('3'): 1 numbers, but the first row has 2"),
        ("1 (2)\n3 4\n", "'(2)' is no number"),
        ("1,1,2\n#REF!,2,4\n", "'#REF!' is no number"),
        ("0,1,2\n1,1,4\n", "header=False"),
        (lines([(k, *e) for k, e in enumerate(ALL)], ","), "index=False"),
        ("row,col,K,M\n1,1,2,3\n", "columns 'K, M'; choose one, as in 'FILE:K'"),
        ("value,row,col\n1,1,2.5\n", "'row' and 'col' must hold whole indices"),
        ("row,col,value,note\n1,1,2,\n2,2,2,5,\n", "5 cells, but the header names 4"),
        ("col;row;value\n1;1;2,5\n", "line 2 ('1;1;2,5'): '2,5' is no number; write a decimal"),
        ("col row value of K\n1 2 2.5\n", "3 cells, but the header names 5"),
        ("l 1 2.5\n2 2 4\n", "'l' is no number"),
        ("0 0 2.5\n1 1 4\n", "first_index = 0"),
        ("1.5 2 3\n4 5 6\n", "2 rows of 3 numbers"),
        ("1 nan\n2 3\n", "entry (1, 2)"),
        ("1 80000000000 1\n", "too many for the"),
        ("Dear all\n", "unknown format"),
        (boeing("RSE", VALUES), "no assembled values"),
        (boeing("RSA", VALUES[:4]), "expected 5 values, but found 4"),
        (boeing("RSA", ["      123456"] * 5, "(3F12.4)"), "does not fit the format (3F12.4)"),
        (boeing("RSA", ["      1.2345"] * 5, "(3(1PF12.4))"), "does not fit the format"),
        (np.array([100, -(2**31), 4, 0], "<i4").tobytes(), "Ansys .full file: in APDL, export"),
        ("# Created by Octave\n# name: K\n1\n", "save -v7"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "spreadsheet: save"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_errors_name_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, "a.txt", content)


@pytest.mark.parametrize(("member", "kind"), [("K.mtx", "zip"), ("[Content_Types].xml", "sheet")])
def test_archives_and_spreadsheets_are_named(tmp_path, member, kind):
    with zipfile.ZipFile(tmp_path / "a", "w") as archive:
        archive.writestr(member, "1")
    with pytest.raises(InputError, match=kind):
        read_matrix(tmp_path / "a")


@pytest.mark.parametrize("name", ["k.mtx", "dense.txt"])
@pytest.mark.parametrize("filler", [b" ", b"\n", b"1"])
def test_a_gzip_that_expands_to_no_matrix_is_refused(tmp_path, name, filler):
    content = gzip.compress(FILES[name].encode()) + 10_000 * gzip.compress(filler * 2**20)
    with pytest.raises(InputError, match="so it is no matrix"):
        read(tmp_path, name, content)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_blocks_may_end_anywhere(tmp_path, monkeypatch, encoding):
    for size in range(24, 40):
        monkeypatch.setattr(text, "_BLOCK", size)
        content = FILES["k.mtx"].replace("\n", "\r\n").replace("-", "−")
        assert_array_equal(read(tmp_path, "a", content.encode(encoding)), K)
        with pytest.raises(InputError, match="line 7 "):
            read(tmp_path, "a", content.replace("1000.0", "1,5").encode(encoding))


@pytest.mark.parametrize("name", FILES)
def test_a_damaged_number_is_read_as_python_reads_it_or_refused(tmp_path, name):
    rng, outcomes = np.random.default_rng(0), set()
    old = re.search(r"1000\.0|1\.00000E\+03", FILES[name])[0]
    for _ in range(200):
        new = "".join(rng.choice(list("1234..e+-,; x"), rng.integers(1, 7)))
        try:
            found = read(tmp_path, name, FILES[name].replace(old, new.rjust(len(old))))
        except InputError as error:
            assert "\n" not in str(error) and "truncated or damaged" not in str(error), new
            outcomes.add("refused")
            continue
        # A row may end in separators, and Fortran may drop the E of an exponent.
        spelled = re.sub(r"(?<=[\d.])(?=[-+]\d{1,3}$)", "e", new.strip(" ,;"))
        assert_array_equal(found, np.where(K == 1e3, float(spelled), K), new)
        outcomes.add("read")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize("name", FILES)
def test_a_stray_letter_anywhere_changes_no_entry(tmp_path, name):
    refused = 0
    for place in range(len(content := FILES[name])):
        try:
            found = read(tmp_path, name, content[:place] + "x" + content[place + 1 :])
            assert_array_equal(found, K, str(place))
        except InputError:
            refused += 1
    assert refused > 10
