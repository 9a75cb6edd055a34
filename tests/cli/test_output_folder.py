"""The output folder never loses a file that no run wrote, and serves one run at a time."""

import contextlib
import shutil

import pytest

from ssm_jax.analysis.output_folder import Folder
from tests.storage.test_netcdf import SAVED


def run(path, text, meanwhile=lambda: None):
    with contextlib.closing(Folder(path, [])) as out:
        out.file("summary.csv").write_text(text)
        meanwhile()
        out.publish()


def texts(path):
    return {file.name: file.read_text() for file in path.glob("*.csv")}


@pytest.mark.parametrize("name", ["summary.csv", "unfinished/goals.csv"])
def test_the_users_own_file_is_refused_at_the_start(name, tmp_path):
    (tmp_path / "unfinished").mkdir()
    (tmp_path / name).write_text("mine")
    with pytest.raises(OSError, match=f"{name}, which no run wrote"):
        Folder(tmp_path, [])
    assert (tmp_path / name).read_text() == "mine"


def test_only_what_a_run_left_is_replaced(tmp_path):
    run(tmp_path, "first", lambda: (tmp_path / "summary.csv").write_text("put there"))
    run(tmp_path, "second")
    assert texts(tmp_path) == {"summary.csv": "second", "summary.kept-1.csv": "put there"}
    (tmp_path / "summary.csv").write_text("edited")
    run(tmp_path, "third")
    assert texts(tmp_path)["summary.kept-2.csv"] == "edited"


def test_the_folder_of_an_earlier_release_is_taken_over_without_loss(tmp_path):
    shutil.copy(SAVED, tmp_path / "fit.nc")
    (tmp_path / "summary.csv").write_text("old")
    run(tmp_path, "new")
    assert texts(tmp_path) == {"summary.csv": "new", "summary.kept-1.csv": "old"}


def test_a_second_run_is_refused_until_the_first_ends(tmp_path):
    def second():
        with pytest.raises(OSError, match="Another run is writing"):
            Folder(tmp_path, [])

    run(tmp_path, "first", second)
    run(tmp_path, "later")
    assert texts(tmp_path) == {"summary.csv": "later"}
