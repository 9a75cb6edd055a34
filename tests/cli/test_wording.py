"""The command line words the library's messages with its own flags."""

import ast
import re
import warnings
from pathlib import Path

import jax
import pytest

import ssm_jax as ssm
from ssm_jax.cli import main, program
from ssm_jax.cli.wording import in_flags
from ssm_jax.errors import Call, InPython, Message, Option, SavedText
from ssm_jax.specification.options import READING


@pytest.fixture
def complaints(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(program, "_configure_jax", lambda devices: None)

    def run(table, *words):
        (path := tmp_path / "t.csv").write_text(table)
        flags = ["--time=year", "--count=n", f"--out={tmp_path / 'out'}", *words]
        with warnings.catch_warnings():
            warnings.simplefilter("always")
            assert main(["forecast", str(path), *flags]) == 1
        return capsys.readouterr().err

    return run


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("year;n\n1;1,234\n2;987\n", 'Pass --decimal "." if it is 1234, or --decimal "," if it'),
        ("year,n\n01/02/2001,1\n01/03/2001,2\n", 'February 2001, or --date-order "mdy" if it'),
        ("2001,5\n2002,6\n", "or pass --header-line 1 if those are the names."),
        ("year,n\n1,5\n2,6,7\n", "a wrong guess with --separator or --header-line.\n"),
        ("year,n\n1,5\n1,6\n", "several sites, pass --site."),
        ("year,m\n1,5\n2,-999\n3,6\n", 'If it is a code, pass --missing "-999".\n'),
        ("year,n\n1,5\n2,at step=3\n3,6\n4,7\n", "has the text 'at step=3'"),
    ],
)
def test_a_table_in_doubt_is_explained_in_flags(complaints, table, expected):
    assert expected in complaints(table)


def test_advice_for_python_alone_is_left_out(complaints):
    present = jax.device_count()
    said = complaints("", f"--devices={present + 1}")
    assert said == f"Error: --devices {present + 1}, but JAX sees {present}.\n"


def test_only_a_keyword_that_has_a_flag_is_reworded():
    error = ssm.ModelError(Message("Give ", Option("period", 12), " to\n  ", Call("fit"), "."))
    assert in_flags(error.prefixed("No. ")) == "No. Give period=12 to ssm-jax forecast."


@pytest.mark.parametrize(
    ("option", "in_python", "as_flag"),
    [
        (Option("sum_steps", 4), "sum_steps=4", "--sum-steps 4"),
        (Option("fill", {"é": 0}), 'fill={"é": 0}', '--fill "é=0"'),
        (Option("exclude", {"site": "NA"}), 'exclude={"site": "NA"}', '--where "site!=NA"'),
        (Option("since"), "since=", "--from"),
    ],
)
def test_an_option_is_written_as_each_user_would_type_it(option, in_python, as_flag):
    assert (Message(option), in_flags(Message(option))) == (in_python, as_flag)


def test_a_doubt_reads_the_same_fresh_and_from_a_file():
    again = InPython("The same call", otherwise="The same command")
    doubt = Message(
        "Fit with ", Call("fit"), ", ", Option("method", "hmc"), ". ", again, " goes on"
    )
    expected = 'Fit with ssm-jax forecast, --method "hmc". The same command goes on'
    assert [in_flags(each) for each in (doubt, SavedText(doubt))] == [expected] * 2


def test_the_table_reader_names_no_option_in_bare_text():
    bare = re.compile(rf"\b({'|'.join(READING)})=")
    files = list((Path(ssm.__file__).parent / "io" / "table").glob("*.py"))
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))]
    texts = [str(node.value) for node in nodes if isinstance(node, ast.Constant)]
    assert texts and not list(filter(bare.search, texts))


def test_a_command_leaves_the_callers_precision_as_it_was(complaints):
    assert "Error" in complaints("year,other\n2000,1\n", "--precision=float32")
    assert jax.config.jax_enable_x64
