"""An error carries its facts, and its text keeps the options that it names."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax.core.problem import prepare
from ssm_jax.errors import Message, Option
from tests import cases

COUNTED = ssm.Model(cases.AR1(), {"y": cases.Census()})


def facts(error):
    names = ("column", "time", "site", "value", "option")
    return {name: found for name in names if (found := getattr(error, name)) is not None}


def refusal(call, *arguments, **options):
    with pytest.raises(ssm.DataError) as caught:
        call(*arguments, **options)
    return caught.value


@pytest.mark.parametrize("kind", [ssm.DataError, ssm.ModelError])
def test_plain_text_is_enough(kind):
    error = kind("text")
    assert (str(error), error.args, facts(error)) == ("text", ("text",), {})


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_keeps_the_facts_and_the_parts(duplicate):
    message = Message("Pass ", Option("decimal", ","), ".")
    error = duplicate(ssm.DataError(message, column="n", value=0))
    assert (type(error), str(error)) == (ssm.DataError, 'Pass decimal=",".')
    assert facts(error) == {"column": "n", "value": 0, "option": "decimal"}
    assert error.args[0].parts == message.parts


@pytest.mark.parametrize("value", [-3, "lost"])
def test_a_bad_cell_is_located(value):
    table = {"park": [*"aabb"], "year": [2001, 2002] * 2, "y": [1, 2, value, 4]}
    error = refusal(prepare, COUNTED, ssm.Data(table, "year", site="park"))
    assert facts(error) == {"column": "y", "time": 2001, "site": "b", "value": value}


def test_a_repeated_date_is_located():
    days = pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-02"])
    error = refusal(ssm.Data, {"day": days, "y": np.ones(3)}, "day")
    assert facts(error) == {"column": "day", "time": days[1], "option": "site"}
    assert str(error).endswith("columns. If the table holds several sites, pass site=.")


def test_the_facts_outlast_the_naming_of_the_file(tmp_path):
    (path := tmp_path / "herd.csv").write_text("year;n\n2001;1,234\n2002;987\n")
    error = refusal(ssm.read_table, path)
    assert str(error).startswith("herd.csv: Column 'n'")
    assert facts(error) == {"column": "n", "value": "1,234", "option": "decimal"}
