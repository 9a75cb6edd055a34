"""What `--catch` makes of a fishery's tables, up to the point of fitting."""

import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from tests.cli.flags import spec_of

BLANK = [np.nan] * 3
FISHERY = pd.DataFrame(
    {
        "year": range(2000, 2009),
        "landed": [1, 5, 20, 40, 30, 20, 10, 30, 7],
        "trawl": [*BLANK, 9, 7, 6, 6, 5, np.nan],
        "line": [*BLANK, np.nan, 0.4, 0.3, 0.3, 0.2, np.nan],
        "trawl_cv": [*BLANK, *[0.1] * 6],
        "line_cv": [*BLANK, *[0.2] * 6],
    }
)


@pytest.fixture
def spec(tmp_path):
    def of(flags="", table=FISHERY):
        table.to_csv(file := tmp_path / "stock.csv", index=False)
        words = f"--time year --catch Landed --count trawl --count line --horizon 3 {flags}"
        return spec_of(["forecast", str(file), *words.split()])

    return of


def test_the_fit_begins_with_the_catches_and_the_future_keeps_them_up(spec):
    found = spec("--cv {}_cv --prior shape=1 --prior line_sigma_obs=0")
    assert list(found.data.times[[0, -1]]) == [2000, 2007]
    assert found.inputs["landed"].tolist() == [7, 20, 20]
    assert found.model.observations["line"].cv_column == "line_cv"
    assert set(found.model.space.names) == {
        "r",
        "K",
        "sigma",
        "sigma_obs",
        "line_level",
        "trawl_level",
    }
    assert "unfished at year 2000" in " ".join(found.notes)


def test_a_fishery_that_began_earlier_is_pointed_out(spec):
    with pytest.warns(ssm.DataWarning, match="50% of the largest"):
        spec("--from 2002")
    assert "depletion" in spec("--from 2002 --prior depletion=Beta(6,4)").model.space.names


def test_slips_are_refused(spec, capsys):
    with pytest.raises(ssm.DataError, match="'landed' is blank at year 2002"):
        spec(table=FISHERY.assign(landed=FISHERY["landed"].mask(FISHERY["year"] == 2002)))
    with pytest.raises(ssm.ModelError, match="no parameter 'b'"):
        spec("--prior b=1")
    for flags, words in {
        "--driver line": "takes no --driver",
        "--cv line_cv": "once for each",
    }.items():
        with pytest.raises(SystemExit):
            spec(flags)
        assert words in capsys.readouterr().err
