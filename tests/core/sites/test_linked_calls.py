"""Linked sites in filters, forecasts, partitions, scenarios and checks."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.core.sites.alignment import on_common_times
from ssm_jax.filters.filter_options import leaders_of
from tests.cases import series
from tests.core.sites import panels
from tests.core.sites.panels import FLOWS, GoodYears, GoodYearsAndDispersal, Seen, table
from tests.filters.models import GAUSSIAN, assert_mean, replicated, written

MODEL, DATA = ssm.Model(GoodYearsAndDispersal(), {"y": Seen()}), table()
START = np.array([1.0, 2.0, 4.0])


def from_start(process, **params):
    model = ssm.Model(process, {"y": Seen()})
    return ssm.Fit.from_draws(model, DATA, params=params, final_state=np.tile(START, (100, 1)))


@pytest.mark.slow
def test_the_filter_of_all_sites_together_is_unbiased():
    result, (log_likelihood, mean) = replicated(MODEL, DATA, 200), panels.exact()
    ratio = np.exp(result.log_likelihood - log_likelihood)
    assert_mean(ratio, 1)
    assert ratio.std() < 1
    assert_mean(ratio[:, None] * (result.mean[:, :, -1] - mean[:, -1]), 0)
    np.testing.assert_allclose(result.log_likelihood_increments.sum((1, 2)), result.log_likelihood)


def test_forecasts_move_animals_and_draw_new_year_effects():
    future = ssm.forecast(from_start(MODEL.process), horizon=2, draws=4000, progress=False, key=0)
    first, second = np.asarray(future.draws)[:, :3].transpose(2, 0, 1)
    shocks = np.hstack([first - FLOWS @ START, second - first @ FLOWS.T]) - 0.1
    assert_mean(shocks, 0)
    assert_mean(shocks[:, None] * shocks[..., None], np.kron(np.eye(2), 0.36 + 0.09 * np.eye(3)))


@pytest.mark.validate
@pytest.mark.parametrize("method", ["factorial", "analytic"])
def test_a_year_effect_and_its_sd_are_process_error(method):
    unknown = GoodYears(ssm.param(dist.Normal()), ssm.param(dist.HalfNormal()))
    fit = from_start(unknown, r=np.tile([-0.2, 0.2], 50), sd_year=np.tile([0.1, 0.1, 0.7, 0.7], 25))
    found = ssm.partition(fit, horizon=2, method=method, progress=False, key=0)
    terms, errors = (each.loc["total"].iloc[-1] for each in (found.terms, found.mcse))
    assert abs(terms["process"] - 2 * (9 * 0.25 + 3 * 0.09)) < 4.5 * errors["process"]
    np.testing.assert_allclose(terms["parameter"], (6 * 0.2) ** 2, rtol=1e-3)


@pytest.mark.validate
def test_scenarios_share_their_year_effects_and_a_rule_sees_all_sites():
    pooled = ssm.Action(rule=lambda x, u: u.all_sites(x).mean())
    actions = {"none": ssm.Action(), "pooled": pooled}
    found = ssm.scenarios(from_start(GoodYears()), actions, horizon=1, progress=False, key=0)
    gain = np.asarray(found["pooled"].draws - found["none"].draws)[:, :3, 0]
    np.testing.assert_allclose(gain, np.broadcast_to(START.mean() - START, gain.shape), atol=1e-9)


@pytest.mark.validate
def test_simulations_share_an_effect_from_the_first_row():
    states = np.asarray(ssm.simulate(MODEL, DATA, draws=4000, key=0).states)[..., 0]
    assert_mean(states[:, None] * states[..., None], 0.36 + 0.25 * np.eye(3))


class Towns(models.Compartments):
    def initial_counts(self, u):
        return {"S": 1000, "I": jnp.where(u.site == 0, 50, 0)}

    def flows(self, x, u):
        return [models.Flow("S", "I", 1e-4 * u.all_sites(x["I"])[0] * (u.site == 1))]


@pytest.mark.validate
def test_infection_passes_between_towns_within_a_row():
    states = ssm.simulate(ssm.Model(Towns(substeps=2), {}), DATA, draws=500, key=0).states
    infected = np.asarray(states["I"][:, :, -1] - states["I"][:, :, -2])
    assert not infected[:, [0, 2]].any()
    assert_mean(infected[:, 1] + states["S"][:, 1, -2] * np.expm1(-5e-3), 0)


@pytest.mark.parametrize(
    ("process", "truth"),
    [
        (GoodYears(), {"flows": np.eye(3)}),
        (panels.Dispersal(), {"sd_year": 0.0}),
        (MODEL.process, {}),
    ],
    ids=["effects", "dispersal", "both"],
)
def test_the_kalman_filter_and_smoother_take_all_sites_together(process, truth):
    model, (log_likelihood, mean) = ssm.Model(process, {"y": Seen()}), panels.exact(**truth)
    filtered, smoothed = ssm.kalman_filter(model, DATA), ssm.smooth(model, DATA, draws=500, key=0)
    assert filtered.log_likelihood == pytest.approx(log_likelihood) and smoothed.method == "kalman"
    np.testing.assert_allclose(filtered.mean[:, -1], mean[:, -1])
    np.testing.assert_allclose(smoothed.smoothed_mean, mean)
    assert_mean(smoothed.paths, mean)


@pytest.mark.slow
def test_an_ensemble_of_linked_sites_nears_the_kalman_filter():
    found = ssm.smooth(MODEL, DATA, method="ensemble", num_members=4000, key=0).smoothed_mean
    # No state's sd is above 1, and the gains have about as much error again as the means.
    np.testing.assert_allclose(found, panels.exact()[1], atol=4.5 * 2 / 4000**0.5)


@pytest.mark.slow
def test_a_lognormal_population_with_year_effects_is_linear_on_the_log_scale():
    class Logged(GoodYears):
        def initial(self, u):
            return dist.LogNormal(super().initial(u).loc, 0.5)

        def step(self, x, u):
            return dist.LogNormal(super().step(jnp.log(x), u).loc, 0.3)

    model = ssm.Model(Logged(), {"y": models.LogNormal(sigma_obs=0.6)})
    found = ssm.kalman_filter(model, table(np.exp(panels.Y))).log_likelihood + np.nansum(panels.Y)
    assert found == pytest.approx(panels.exact(flows=np.eye(3))[0])


@pytest.mark.slow
def test_the_maximum_and_the_log_density_are_those_of_the_joint_normal():
    model = ssm.Model(GoodYearsAndDispersal(ssm.param(dist.Normal())), {"y": Seen()})
    low, middle, high = (panels.exact(r)[0] for r in (-1.0, 0.0, 1.0))
    information = 2 * middle - low - high
    best, r = ssm.mle(model, DATA, progress=False, key=0), (high - low) / 2 / information
    np.testing.assert_allclose(best.summary().iloc[0, :2].tolist(), [r, information**-0.5], 1e-3)
    assert_mean(best.states[0], panels.exact(r)[1])
    density = ssm.log_density(model, DATA)
    assert density(np.ones(1)) == pytest.approx(high + dist.Normal().log_prob(1.0))
    assert density.path(np.ones(1), key=0).shape == (3, 4)


@pytest.mark.slow
def test_one_step_residuals_of_linked_sites_are_those_of_the_joint_normal():
    model = ssm.Model(panels.Dispersal(), {"y": Seen()})
    fit = ssm.Fit.from_draws(model, DATA, final_state=np.tile(START, (100, 1)))
    found = ssm.checks.residuals(fit, "one_step", raw=True, num_particles=2000, key=0).draws["y"]
    before = np.where(np.arange(4) < 1, panels.Y, np.nan)
    expected = panels.Y[:, 1] - panels.exact(sd_year=0.0, y=before)[1][:, 1]
    assert_mean(found[:, :, 1], expected)


@pytest.mark.parametrize(
    "call",
    [
        lambda: ssm.particle_filter(MODEL, DATA, proposal="auto", key=0),
        lambda: ssm.particle_filter(ssm.Model(GoodYears(), {"y": ssm.Exact()}), DATA, key=0),
        lambda: ssm.checks.residuals(from_start(MODEL.process), "process", key=0),
    ],
)
def test_what_takes_sites_as_independent_refuses(call):
    with pytest.raises(ssm.ModelError, match="interact or share an effect, which"):
        call()


class Drifting(models.ODE):
    def initial(self, u):
        return 1.0

    def vector_field(self, x, u):
        return u.all_sites(x).mean() - x


def year(u, law=None):
    return u.shared("year", law or dist.Normal())


@pytest.mark.parametrize(
    ("model", "data", "words"),
    [
        (MODEL, series(y=[1, 2]), "Pass site="),
        (written(lambda x, u: x, lambda x, u: dist.Normal(x + year(u))), DATA, "only a process"),
        (written(lambda x, u: x + year(u, dist.Poisson(2.0))), DATA, "not Poisson"),
        (written(lambda x, u: year(u) + year(u, dist.Normal(jnp.ones(2)))[0]), DATA, "own name"),
        (ssm.Model(Drifting(), {"y": Seen()}), DATA, "between rows"),
        (GAUSSIAN, DATA, "This model has none"),
    ],
)
def test_model_errors_are_named(model, data, words):
    with pytest.raises(ssm.ModelError, match=words):
        ssm.particle_filter(model, data, blocks=1, key=0)


def test_blocks_cover_each_site_once():
    assert leaders_of(DATA, 2).tolist() == [0, 0, 2]
    assert leaders_of(DATA, [["b", "c"], ["a"]]).tolist() == [2, 1, 2]
    for blocks, words in [("ab", "leaves out the site 'c'"), ("abca", "twice"), ("z", "lack")]:
        with pytest.raises(ssm.DataError, match=words):
            leaders_of(DATA, [list(blocks)])


@given(st.lists(st.sets(st.integers(0, 5), min_size=1), min_size=3, max_size=3))
def test_common_times_keep_every_value_at_its_time(years):
    y = np.array(
        [[10.0 * n + t if t in own else np.nan for t in range(6)] for n, own in enumerate(years)]
    )
    aligned, used = on_common_times(table(y)), set().union(*years)
    assert aligned.sites == tuple("cab")
    np.testing.assert_array_equal(aligned["y"], y[:, min(used) : max(used) + 1])
    assert on_common_times(aligned) is aligned
