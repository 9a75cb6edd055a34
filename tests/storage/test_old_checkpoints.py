"""The checkpoints of earlier releases open with their draws, and the same call ends right."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax.fitting.methods.diagnostics import effective_sample_size
from tests import cases, oracles
from tests.fitting.independent import test_series as independent
from tests.fitting.methods.forcing import stopping_tries
from tests.fitting.methods.test_exact_posteriors import model_of
from tests.storage import test_checkpoint as chains
from tests.storage.test_checkpoint import Crash, assert_same

pytestmark = pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
COUNTS = {"bog": [0, 4], "fen": [9, 14]}
# Release c6afdbe wrote these by `fit`. "one" was stopped after the first of several attempts.
CALLS = {
    "one": (model_of("counts"), cases.series(y=COUNTS["bog"])),
    "batch": (independent.model_of(cases.Census()), independent.panel(COUNTS)),
}
# The means of a, sigma and the states, as that release loaded them.
MEANS = {
    "one": (0.5338599031379956, 0.49991243761471915, 0.7217925138941031),
    "batch": (0.5954668500317307, 0.49975734633279617, 1.488608357870075),
}


def fit(name, path=None, key=0):
    options = {"draws": 250, "chains": 2, "checkpoint_every": 0, "progress": False}
    return ssm.fit(*CALLS[name], **options, checkpoint=path, key=key)


def copy_of(name, tmp_path):
    return shutil.copytree(Path(__file__).with_name(f"checkpoint_c6afdbe_{name}"), tmp_path / name)


def assert_holds_the_old_draws(name, path):
    old = ssm.load(path)
    assert (old.method, old.shape) == ("importance", (2, 250))
    found = [each.mean() for each in (old.params["a"], old.params["sigma"], old.states)]
    np.testing.assert_allclose(found, MEANS[name], rtol=1e-12)


def assert_exact(found):
    def log_prior(a, sigma):
        return stats.norm.logpdf(a, 0.3, 0.5) + stats.gamma.logpdf(sigma, 4, scale=1 / 8)

    grids = {"a": np.linspace(-2.2, 2.8, 31), "sigma": np.linspace(0.04, 2.44, 31)}
    every = np.stack([found.params["a"], found.params["sigma"], *np.moveaxis(found.states, -1, 0)])
    total = 0.0
    for own, y in zip(
        every.reshape(4, 2, 250, -1).transpose(3, 0, 1, 2), COUNTS.values(), strict=False
    ):
        table, log_evidence = oracles.posterior(oracles.poisson, y, grids, log_prior)
        total += log_evidence
        for draws, (mean, sd) in zip(own, table.values, strict=True):
            for values, expected in [(draws, mean), ((draws - mean) ** 2, sd**2)]:
                error = values.std() / effective_sample_size(values, rank=False) ** 0.5
                assert abs(values.mean() - expected) < 4 * error
    assert abs(found.log_evidence - total) < 4 * found.log_evidence_se < 0.2


@pytest.mark.parametrize("name", CALLS)
def test_it_opens_with_its_draws(name, tmp_path):
    assert_holds_the_old_draws(name, copy_of(name, tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_the_same_call_ends_in_a_right_fit_and_keeps_the_old_draws_until_then(name, tmp_path):
    path = copy_of(name, tmp_path)
    with pytest.raises(ssm.DataError, match="key was"):
        fit(name, path, key=1)
    with stopping_tries(0), pytest.raises(Crash):
        fit(name, path)
    assert_holds_the_old_draws(name, path)
    assert_exact(found := fit(name, path))
    assert_same(found, fit(name))
    np.testing.assert_array_equal(ssm.load(path).states, found.states)
    with stopping_tries() as steps:
        assert_same(fit(name, path), found)
    assert not steps


@pytest.mark.slow
def test_chains_of_the_first_release_open_and_then_start_afresh(tmp_path):
    # Release 1bdaa19 wrote this by `crashed(path, 3)`.
    path = shutil.copytree(Path(__file__).with_name("checkpoint_1bdaa19"), tmp_path / "work")
    old = ssm.load(path, chains.model())
    assert old.shape == (2, 50)
    np.testing.assert_array_equal(old.data["y"], chains.Y)
    with pytest.raises(ssm.DataError, match="table differs"):
        chains.fit(path, data=cases.series(y=[2, *chains.Y[1:]]))
    assert_same(chains.fit(path), chains.fit())
