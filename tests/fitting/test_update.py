"""Updates against quadrature, from draws that no sampler had a part in."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.samplers.particle.smc_squared import Filters
from tests import cases, oracles
from tests.outside import assert_agrees, by_row

pytestmark = pytest.mark.usefixtures("optimised")
MODEL = ssm.Model(cases.AR1(a=ssm.param(dist.Normal(0.3, 0.5))), {"y": cases.Noisy()})
OLD, SHAPE = [1.9, 0.2, np.nan, 1.1], (8, 1000)


def exact(y):
    grid = {"a": np.linspace(-2.5, 3.5, 61)}
    return oracles.posterior(oracles.gaussian, y, grid, lambda a: stats.norm.logpdf(a, 0.3, 0.5))


def exact_draws(y, seed=0):
    """Independent draws of `a` and the path, which are jointly normal."""
    y, size = np.asarray(y), len(y)
    # Rows: the prior of a, the initial state, the steps, the observations; each over its sd.
    steps = np.c_[-np.ones(size - 1), np.eye(size)[1:] - 0.7 * np.eye(size)[:-1]]
    unit, seen = np.eye(size + 1), ~np.isnan(y)
    design = np.r_[unit[:1] / 0.5, unit[1:2] / 0.8, steps / 0.5, unit[1:][seen] / 0.6]
    response = np.r_[0.3 / 0.5, 1 / 0.8, np.zeros(size - 1), y[seen] / 0.6]
    covariance = np.linalg.inv(design.T @ design)
    mean = covariance @ design.T @ response
    draws = np.random.default_rng(seed).multivariate_normal(mean, covariance, SHAPE)
    return draws[..., 0], draws[..., 1:]


@pytest.fixture(scope="module")
def fit():
    a, states = exact_draws(OLD)
    made = ssm.Fit.from_draws(
        MODEL, cases.series(y=OLD), params={"a": a}, final_state=states[..., -1]
    )
    return dataclasses.replace(made, states=states, log_evidence=exact(OLD)[1], log_evidence_se=0.0)


def assert_exact(fit, y):
    table, log_evidence = exact(y)
    assert_agrees(fit.params | by_row("x", fit.states), table)
    assert abs(fit.log_evidence - log_evidence) < 4 * fit.log_evidence_se < 0.5


@pytest.mark.parametrize(
    ("new", "way"),
    [
        ([1.4, np.nan, 0.8], "reweighted"),
        pytest.param([4.5, 5.5, 6.0], "smc2", marks=pytest.mark.slow),
    ],
)
def test_an_update_gives_the_posterior_of_the_whole_table(fit, new, way):
    updated = fit.update(cases.series(y=OLD + new), key=0)
    assert updated.settings["update"] == way
    assert updated.defaults_until == 4
    assert_exact(updated, OLD + new)


@pytest.mark.validate
def test_a_growing_table_is_traced_again_only_for_more_particles(fit, monkeypatch):
    y = [*OLD, 4.5, 5.5, 6.0]
    fit = fit.update(cases.series(y=y), key=0)
    run = Filters.run

    def only_if_larger(filters, *arguments):
        assert filters.num_particles > fit.settings.get("num_particles", 64), (
            "A filter was traced again."
        )
        return run(filters, *arguments)

    monkeypatch.setattr(Filters, "run", only_if_larger)
    for key, value in enumerate([3.0, 6.5]):
        y = [*y, value]
        fit = fit.update(pd.DataFrame({"time": np.arange(len(y)) + 1, "y": y}), key=key)
    assert fit.defaults_until == 4
    assert_exact(fit, y)


def test_a_saved_fit_can_be_updated(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    data = cases.series(y=[*OLD, 1.4])
    ssm.load(tmp_path / "fit.nc", MODEL).update(data, key=0).save(tmp_path / "fit.nc")
    loaded = ssm.load(tmp_path / "fit.nc", MODEL)
    np.testing.assert_array_equal(loaded.states, fit.update(data, key=0).states)


def test_draws_without_paths_are_reweighted_or_warned_of(fit):
    external = dataclasses.replace(fit, states=None)
    updated = external.update(cases.series(y=[*OLD, 1.4]), key=0)
    assert updated.states is None
    assert_agrees(updated.params | {"x[5]": updated.final_state}, exact([*OLD, 1.4])[0])
    with pytest.warns(ssm.ReliabilityWarning, match="update is in doubt"):
        external.update(cases.series(y=[*OLD, 8.0, 9.0]), key=0)


@given(row=st.integers(0, 3), value=st.sampled_from([7.25, -3.0]))
def test_a_changed_row_is_named(fit, row, value):
    y = [*OLD, 1.0]
    y[row] = value
    was = "blank" if np.isnan(OLD[row]) else OLD[row]
    with pytest.raises(ssm.DataError, match=f"'y' was {was} at time {row + 1} .* now {value:g}"):
        fit.update(cases.series(y=y), key=0)


def test_the_old_rows_must_be_there(fit):
    with pytest.raises(ssm.DataError, match="differs at time 1; it runs from 5 to 6"):
        fit.update(ssm.Data({"time": [5, 6], "y": [1.0, 2.0]}, "time"), key=0)
    with pytest.raises(ssm.DataError, match="differs at time 4"):
        fit.update(cases.series(y=[*OLD[:2], np.nan]), key=0)
    assert fit.update(cases.series(y=OLD), key=0) is fit


@pytest.mark.validate
def test_precise_observations_are_rejuvenated_by_gradients():
    y = cases.ar1_path(14)
    y[-2:] += 2.0
    model = ssm.Model(MODEL.process, {"y": cases.Noisy(0.01)})
    fit = ssm.fit(model, cases.series(y=y[:10]), "hmc", key=0).update(cases.series(y=y), key=0)
    assert fit.settings["update"] == "hmc"
    table, _ = oracles.posterior(
        lambda y, a: oracles.gaussian(y, a, tau=0.01),
        y,
        {"a": np.linspace(-1.5, 2.5, 81)},
        lambda a: stats.norm.logpdf(a, 0.3, 0.5),
    )
    assert_agrees(fit.params | by_row("x", fit.states), table)


@pytest.mark.validate
@pytest.mark.parametrize(("last", "way"), [(1.2, "reweighted"), (4.6, "smc2")])
def test_sites_of_unequal_length_gain_unequal_rows(last, way):
    series = {"north": [*OLD, 1.0], "south": [0.4, 1.2, 0.9, last]}

    def table(**lengths):
        rows = [(s, t, v) for s, n in lengths.items() for t, v in enumerate(series[s][:n])]
        return ssm.Data(pd.DataFrame(rows, columns=["site", "time", "y"]), "time", site="site")

    # With its own parameter each site is a problem of its own.
    process = cases.AR1(a=ssm.param(dist.Normal(0.3, 0.5), sites="separate"))
    (north_a, north), (south_a, south) = exact_draws(OLD), exact_draws(series["south"][:2], 1)
    states = np.stack([north, south[..., [0, 1, 1, 1]]], axis=2)
    fit = ssm.Fit.from_draws(
        ssm.Model(process, {"y": cases.Noisy()}),
        table(north=4, south=2),
        params={"a": np.stack([north_a, south_a], axis=2)},
        final_state=states[..., -1],
    )
    fit = dataclasses.replace(fit, states=states).update(table(south=4, north=5), key=0)
    assert fit.settings["update"] == way
    for site, y in enumerate(series.values()):
        own = {"a": fit.params["a"][..., site]} | by_row("x", fit.states[:, :, site, : len(y)])
        assert_agrees(own, exact(y)[0])
    np.testing.assert_array_equal(fit.final_state[..., 1], fit.states[:, :, 1, 3])
    with pytest.raises(ssm.DataError, match="the table has no site 'south'"):
        fit.update(table(north=5), key=0)


@pytest.mark.validate
def test_an_impossible_new_row_is_named(fit):
    class Bounded(ssm.Observation):
        def observe(self, x, u):
            return dist.Uniform(x - 3, x + 3, validate_args=True)

    bounded = dataclasses.replace(fit, model=ssm.Model(MODEL.process, {"y": Bounded()}))
    with pytest.raises(ssm.ModelError, match="impossible at time 6, where 'y' is 90"):
        bounded.update(cases.series(y=[*OLD, 1.0, 90.0]), key=0)
