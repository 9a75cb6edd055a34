"""Fits that the command of earlier releases saved open whole, with the models that they had."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm

# forecast --time year --count n --sd se --process exponential
ONE = Path(__file__).with_name("command_1bdaa19.nc")
# forecast --time year --count n --site lake --where kind!=y --prior defaults=wide ...
SITES = Path(__file__).with_name("command_sites_c6afdbe.nc")


def priors(fit):
    return {entry.name: entry.prior for entry in fit.model.space.entries}


def test_a_fit_of_the_first_release_gets_its_model():
    # The file's fingerprint of the model is checked too: a difference would raise a warning.
    fit = ssm.load(ONE)
    assert fit.shape == (2, 20) and fit.data["n"].tolist() == [30, 34, 31, 40, 38, 44]
    assert fit.model.observations["n"].sd_column == "se"
    assert priors(fit)["r"].scale == priors(fit)["sigma"].scale == 1


def test_separate_sites_get_their_own_models():
    whole, second = ssm.load(SITES), ssm.load(SITES, site="b")
    assert whole.data.lengths == (6, 5) and whole.model.sites == "separate"
    np.testing.assert_array_equal(whole.params["r"][..., 1], second.params["r"])
    np.testing.assert_array_equal(whole.states[:, :, 1, -1], second.states[..., -1])
    assert priors(second)["r"].scale == 1
    assert second.model.process.start.loc == pytest.approx(np.log(300))


def test_their_options_read_a_longer_table():
    rows = pd.DataFrame({"lake": [*"aab"], "year": 2007, "n": [50, 1, 250], "kind": [*"xyx"]})
    found = ssm.Analysis(rows, fit=SITES, horizon=2)
    assert [spec.held_out["n"].tolist() for spec in found._specs] == [[50], [250]]
