import csv
import json

import numpy as np
import pytest

from mri import InputError
from mri.command import files


def test_json_is_strict_and_versioned(tmp_path):
    data = {"a": np.array([1, np.nan]), "b": np.complex128(1, np.inf), 3: tmp_path}
    files.write_json(tmp_path / "x.json", data)
    assert json.loads((tmp_path / "x.json").read_text(), parse_constant=pytest.fail) == {
        "format_version": 1,
        "a": [1, None],
        "b": {"re": 1, "im": None},
        "3": str(tmp_path),
    }


def test_csv_keeps_every_digit_and_keeps_text_as_text(tmp_path):
    files.write_csv(tmp_path / "x.csv", {"x": np.array([-1 / 3, 1e-300]), "t": ["=1+1", "a,b"]})
    rows = list(csv.reader((tmp_path / "x.csv").read_text().splitlines()))
    assert rows == [["x", "t"], [repr(-1 / 3), "'=1+1"], ["1e-300", "a,b"]]


def test_checking_a_folder_leaves_nothing(tmp_path):
    files.check_folder("--out", tmp_path / "a/b")
    files.check_folder("--out", tmp_path)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["file", "file/below", "dangling", "/proc/results", "x" * 300])
def test_an_unusable_folder_is_refused(tmp_path, name):
    (tmp_path / "file").touch()
    (tmp_path / "dangling").symlink_to("nowhere")
    with pytest.raises(InputError, match="--out"):
        files.check_folder("--out", tmp_path / name)


def test_a_new_run_replaces_the_files_of_the_last_and_no_others(tmp_path):
    (tmp_path / "modes").mkdir()
    (tmp_path / "modes/mine").touch()
    for names in (["old.png", "modes/old"], ["new.csv", "modes/new"]):
        staged = files.stage(tmp_path)
        (staged / "modes").mkdir()
        for name in names:
            (staged / name).touch()
        files.publish(staged, tmp_path, {})
    left = {str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*")}
    assert left == {"modes/mine", "new.csv", "modes", "modes/new", "results.json"}


def test_an_edited_record_removes_nothing_outside_the_folder(tmp_path):
    out, other = tmp_path / "out", tmp_path / "other"
    other.touch()
    staged = files.stage(out)
    (out / "results.json").write_text(json.dumps({"files": ["../other", str(other)]}))
    files.publish(staged, out, {})
    assert other.exists()
