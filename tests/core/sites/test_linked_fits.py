"""Default fits of linked sites, against posteriors found by NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core.problem import prepare
from ssm_jax.core.sites.unlinking import unlinked
from ssm_jax.storage.checkpoint import identity
from ssm_jax.storage.checkpoint.encoding import decode, encode
from tests.core.sites import panels
from tests.core.sites.panels import Dispersal, GoodYears, GoodYearsAndDispersal, Seen, table
from tests.outside import assert_agrees


def assert_posterior(drawn, values, log_weights):
    weights, values = special.softmax(log_weights), pd.DataFrame(values)
    mean = weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)
    assert_agrees(drawn, pd.DataFrame({"mean": mean, "sd": sd}))


@pytest.mark.validate
def test_the_sd_of_year_effects_its_evidence_and_what_follows_a_fit(tmp_path):
    model = ssm.Model(GoodYears(sd_year=ssm.param(dist.Gamma(3.0, 5.0))), {"y": Seen()})
    fit, grid = ssm.fit(model, table(), progress=False, key=0), np.arange(0.01, 4, 0.02)
    logs, means = zip(*(panels.exact(sd_year=sd, flows=np.eye(3)) for sd in grid), strict=True)
    logs = np.array(logs) + stats.gamma.logpdf(grid, 3, scale=0.2)
    assert list(fit.params) == ["sd_year"]
    assert_posterior(fit.params, {"sd_year": grid}, logs)
    assert abs(fit.log_evidence - special.logsumexp(logs, b=0.02)) < 4.5 * fit.log_evidence_se
    # The sd of a state is under 0.7, and the draws are worth over 1,600.
    smoothed = np.tensordot(special.softmax(logs), means, 1)
    np.testing.assert_allclose(fit.states.mean((0, 1)), smoothed, atol=4.5 * 0.7 / 40)

    fit.save(tmp_path / "fit.nc")
    assert len(ssm.load(tmp_path / "fit.nc").state_summary()) == 12
    again = ssm.load(tmp_path / "fit.nc", model=model)
    assert (
        not ssm.checks.posterior_predictive(again, new_states=True, key=0)
        .summary()
        .isna()
        .all()
        .any()
    )
    assert np.isfinite(ssm.checks.residuals(again, key=0).draws["y"][:, 0]).all()


@pytest.mark.validate
def test_dispersal_with_a_rate_for_each_site():
    model = ssm.Model(Dispersal(ssm.param(dist.Normal(0.0, 0.5), sites="separate")), {"y": Seen()})
    fit = ssm.fit(model, table(), progress=False, key=0)
    # The log-likelihood is quadratic in the rates, so differences give its slope and curvature.
    at, steps = lambda r: panels.exact(r, 0.0)[0], np.eye(3)
    slope = np.array([at(a) - at(-a) for a in steps]) / 2
    curvature = [[at(a) + at(b) - at(a + b) - at(0.0) for a in steps] for b in steps]
    covariance = np.linalg.inv(curvature + 4 * steps)
    exact = pd.DataFrame({"mean": covariance @ slope, "sd": np.diag(covariance) ** 0.5}, [*"cab"])
    assert_agrees(dict(zip("cab", np.moveaxis(fit.params["r"], 2, 0), strict=True)), exact)
    smoothed = panels.exact(covariance @ slope, 0.0)[1]
    np.testing.assert_allclose(fit.states.mean((0, 1)), smoothed, atol=4.5 * 0.9 / 40)


class Count(ssm.Observation):
    def observe(self, x, u):
        return dist.Poisson(jnp.exp(x))


@pytest.mark.validate
def test_dispersal_and_year_effects_seen_through_small_counts():
    y = np.array([[0, 4, 1], [np.nan, 3, 0], [1, 6, np.nan]])
    model = ssm.Model(
        GoodYearsAndDispersal(sd_year=ssm.param(dist.Gamma(3.0, 5.0))), {"y": Count()}
    )
    fit, rng, count = (
        ssm.fit(model, table(y), progress=False, key=0),
        np.random.default_rng(0),
        2**21,
    )
    sd, x, logs = rng.gamma(3, 0.2, count), np.zeros((count, 3)), 0.0
    for row, seen in enumerate(y.T):
        mean = x @ panels.FLOWS.T + 0.1 * (row > 0) + rng.normal(0, sd)[:, None]
        x = rng.normal(mean, 0.3 if row else 0.5)
        logs += np.nansum(seen * x - np.exp(x), axis=1)
    drawn = fit.params | {"unseen": fit.states[:, :, 2, -1]}
    assert_posterior(drawn, {"sd_year": sd, "unseen": x[:, 2]}, logs)


class Broods(ssm.Process):
    sd_year: ssm.Scalar

    def initial(self, u):
        return dist.Poisson(3.0)

    def step(self, x, u):
        return dist.Poisson((1 + x / 2) * u.shared("year", dist.LogNormal(0.0, self.sd_year)))


class Thinned(ssm.Observation):
    def observe(self, x, u):
        return dist.Poisson(0.2 + 0.8 * x)


@pytest.mark.validate
def test_whole_animals_with_year_effects():
    y = np.array([[2, 7, 1], [np.nan, 5, 0], [3, 6, np.nan]])
    model = ssm.Model(Broods(ssm.param(dist.Gamma(3.0, 5.0))), {"y": Thinned()})
    fit, rng, count = (
        ssm.fit(model, table(y), progress=False, key=0),
        np.random.default_rng(0),
        2**21,
    )
    sd, logs = rng.gamma(3, 0.2, count), 0.0
    x = rng.poisson(3.0, (count, 3))
    for row, seen in enumerate(y.T):
        x = rng.poisson((1 + x / 2) * rng.lognormal(0, sd)[:, None]) if row else x
        logs += np.nansum(seen * np.log(0.2 + 0.8 * x) - 0.8 * x, axis=1)
    assert fit.method == "pgas"
    drawn = fit.params | {"unseen": fit.states[:, :, 2, -1]}
    assert_posterior(drawn, {"sd_year": sd, "unseen": x[:, 2]}, logs)


@pytest.mark.slow
@pytest.mark.parametrize("process", [GoodYears, Dispersal])
def test_pooled_parameters_keep_their_names_and_priors(process):
    r = ssm.param(dist.Gamma(2.0, 3.0), sites="pooled")
    problem = prepare(ssm.Model(process(r), {"y": Seen()}), table())
    written, inner = problem.model.space, unlinked(problem).model.space
    position = np.linspace(-1, 1, written.size)
    spare = inner.size - written.size
    ours, theirs = inner.constrain(np.pad(position, (0, spare))), written.constrain(position)
    for name, value in theirs[0].items():
        np.testing.assert_allclose(ours[0][name], value)
    np.testing.assert_allclose(ours[1], theirs[1] + spare * stats.norm.logpdf(0))


@pytest.mark.slow
@pytest.mark.parametrize("process", [GoodYears, GoodYearsAndDispersal])
def test_a_checkpoint_tells_linked_models_apart_and_can_hold_one(process):
    def problem(r):
        model = ssm.Model(process(r, ssm.param(dist.HalfNormal())), {"y": Seen()})
        return unlinked(prepare(model, table()))

    def digests(r):
        return identity.of_call(problem(r), {"method": "any"}, jax.random.key(0), None)

    assert digests(0.1) == digests(0.1) != digests(0.2)
    model = problem(0.1).model
    templates = {"process": model.process, "observations": model.observations}
    assert decode(encode(model, templates), templates).space.shapes == model.space.shapes


class Scaled(ssm.Observation):
    """Its default prior follows the data."""

    tau: ssm.Scalar = None

    def with_defaults(self, data, observed):
        if self.tau is not None:
            return self
        return Scaled(ssm.param(dist.HalfNormal(np.nanmax(observed))))

    def observe(self, x, u):
        return dist.Normal(x, self.tau)


@pytest.mark.slow
def test_linked_sites_with_separate_parameters_have_the_defaults_of_the_whole_table():
    model = ssm.Model(Dispersal(), {"y": Scaled()}, sites="separate")
    problem, expected = prepare(model, table()), stats.halfnorm.logpdf(1, scale=1.9)
    for each in (problem, unlinked(problem)):
        np.testing.assert_allclose(each.model.space.log_prior({"tau": np.ones(3)}), 3 * expected)
