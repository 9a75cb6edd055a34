"""The command line words the library's messages with its own flags."""

import ast
import re
import warnings
from pathlib import Path

import jax
import pytest

import ssm_jax as ssm
from ssm_jax.cli import main, program
from ssm_jax.cli.wording import FLAGS, in_flags, saved_doubt
from ssm_jax.errors import Call, InPython, Message, Option
from tests.promises.public_surface import surface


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


def test_a_new_option_needs_only_an_entry_in_the_table(monkeypatch):
    error = ssm.ModelError(Message("Give ", Option("period", 12), " to\n  ", Call("fit"), "."))
    assert in_flags(error) == "Give period=12 to ssm-jax forecast."
    monkeypatch.setitem(FLAGS, "period", "--season")
    assert in_flags(error.prefixed("No. ")) == "No. Give --season 12 to ssm-jax forecast."


def test_another_method_is_advised_as_a_flag():
    doubt = Message("Fit with ", Option("method", "hmc"), ".")
    for each in (doubt, str(doubt)):
        assert in_flags(saved_doubt(each)) == 'Fit with --method "hmc".'


def test_a_doubt_reads_the_same_fresh_and_from_a_file():
    again = InPython("The same call", otherwise="The same command")
    doubt = Message("Compare with ", Call("fit"), ". ", again, " goes on.")
    expected = "Compare with ssm-jax forecast. The same command goes on."
    assert [in_flags(saved_doubt(each)) for each in (doubt, str(doubt))] == [expected] * 2


def test_every_flag_in_the_table_exists():
    assert {f"ssm-jax forecast {flag}" for flag in FLAGS.values()} <= surface().keys()


def test_the_table_reader_names_no_option_in_bare_text():
    bare = re.compile(rf"\b({'|'.join(FLAGS)})=")
    files = list((Path(ssm.__file__).parent / "io" / "table").glob("*.py"))
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))]
    texts = [str(node.value) for node in nodes if isinstance(node, ast.Constant)]
    assert texts and not list(filter(bare.search, texts))
