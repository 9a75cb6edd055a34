"""What a fit by importance sampling promises. Most of these share one compiled model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.fitting import update
from ssm_jax.fitting.methods import retry_budgets
from ssm_jax.fitting.methods.diagnostics import tail_effective_size
from ssm_jax.samplers.importance import likelihoods
from tests import cases, oracles
from tests.fitting.methods.forcing import fall_short, stopping_tries
from tests.fitting.methods.test_exact_posteriors import SERIES, exact, model_of
from tests.outside import assert_agrees, by_row
from tests.samplers.importance import grids
from tests.storage.test_checkpoint import Crash, assert_same

COUNTS = SERIES["counts"]


def fit(y=COUNTS, method="auto", model=None, **options):
    options = {"progress": False, "key": 0} | options
    return ssm.fit(model or model_of("counts"), cases.series(y=y), method, **options)


def assert_exact(found):
    table, log_evidence = exact("counts")
    assert_agrees(found.params | by_row("x", found.states), table)
    assert abs(found.log_evidence - log_evidence) < 4 * found.log_evidence_se < 0.1


@pytest.fixture(scope="module")
def default():
    return fit()


def test_the_default_fit_of_skewed_counts_is_exact(default):
    assert (default.method, default.shape) == ("importance", (8, 1000))
    assert default.settings["parameterisation"] == "marginal"
    assert_exact(default)
    assert_same(fit(method="importance"), default)


@pytest.mark.slow
def test_the_evidence_is_unbiased_and_its_error_is_honest():
    fits = [fit(draws=400, chains=2, key=seed) for seed in range(24)]
    errors = np.array([(f.log_evidence - exact("counts")[1]) / f.log_evidence_se for f in fits])
    assert abs(errors.mean()) < 4 / np.sqrt(24) and abs(errors.std() - 1) < 4 / np.sqrt(48)


def test_no_ess_exceeds_what_the_weights_support(default):
    supported = default.settings["effective_draws"]
    derived = default.derive(lambda model: model.process.a**2)
    for table in (default.summary(), derived.summary()):
        assert table[["ess", "ess_tail"]].to_numpy().min() > 400
        assert table[["ess", "ess_tail"]].to_numpy().max() <= supported
    assert supported < default.settings["weighted_draws"]


def test_the_tail_ess_sees_tails_that_stick():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(4, 2000))
    assert 0.8 < tail_effective_size(draws) / draws.size < 1.2
    # Each draw ten times over.
    assert 0.7 < tail_effective_size(draws[:, :200].repeat(10, axis=1)) / 800 < 1.3


def test_default_fits_can_be_compared(default):
    process = cases.AR1(a=ssm.param(dist.Normal(1.3, 0.5)), sigma=ssm.param(dist.Gamma(4.0, 8.0)))
    other = fit(model=ssm.Model(process, {"y": cases.Census()}))

    def log_prior(a, sigma):
        return stats.norm.logpdf(a, 1.3, 0.5) + stats.gamma.logpdf(sigma, 4, scale=1 / 8)

    axes = {"a": np.linspace(-1.2, 3.8, 31), "sigma": np.linspace(0.04, 2.44, 21)}
    expected = oracles.posterior(oracles.poisson, COUNTS, axes, log_prior)[1] - exact("counts")[1]
    row = ssm.compare({"usual": default, "high": other}).loc["high"]
    assert abs(row["log_bayes_factor"] - expected) < 4 * row["log_bayes_factor_se"] < 0.2


def test_an_update_that_reweighting_cannot_make_is_importance_sampled_afresh(monkeypatch):
    monkeypatch.setattr(update, "_HEALTHY_ESS", 0.99)
    updated = fit(COUNTS[:2]).update(cases.series(y=COUNTS), progress=False, key=1)
    assert updated.settings["update"] == updated.method == "importance"
    assert_exact(updated)


def test_a_fit_opens_again_with_its_verdict(default, tmp_path):
    default.save(tmp_path / "fit.nc")
    again = ssm.load(tmp_path / "fit.nc")
    assert again.settings == default.settings and again.log_evidence == default.log_evidence
    assert again.summary().equals(default.summary())


def test_by_name_it_keeps_what_it_has_and_says_what_to_do(monkeypatch):
    fall_short(monkeypatch)
    with pytest.warns(ssm.ReliabilityWarning, match='Pareto k.*Fit with method="hmc"'):
        found = fit(method=ssm.Importance(num_particles=1))
    assert_exact(found)


@pytest.fixture
def two_tries(monkeypatch):
    fall_short(monkeypatch, tries_again=True)
    return {"method": ssm.Importance(num_particles=1), "checkpoint_every": 0}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
def test_a_crash_or_ctrl_c_loses_no_try(two_tries, tmp_path):
    with stopping_tries(1, KeyboardInterrupt):
        stopped = fit(**two_tries)
    assert stopped.settings["interrupted"] and stopped.shape == (8, 1000)
    with stopping_tries(1), pytest.raises(Crash):
        fit(**two_tries, checkpoint=tmp_path)
    with stopping_tries() as steps:
        resumed = fit(**two_tries, checkpoint=tmp_path)
    assert len(steps) == 1
    assert_same(resumed, fit(**two_tries))
    assert_exact(resumed)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
def test_a_checkpoint_opens_with_the_draws_of_its_last_try(two_tries, tmp_path):
    with stopping_tries(1, KeyboardInterrupt):
        stopped = fit(**two_tries)
    with stopping_tries(1), pytest.raises(Crash):
        fit(**two_tries, checkpoint=tmp_path)
    np.testing.assert_array_equal(ssm.load(tmp_path).states, stopped.states)


def test_it_says_what_it_cannot_fit():
    flat = ssm.param(dist.ImproperUniform(dist.constraints.real, (), ()))
    for process, why in [(cases.AR1(), "no parameter"), (cases.AR1(a=flat), "improper prior")]:
        with pytest.raises(ssm.ModelError, match=f'{why}.*Use "hmc"'):
            fit(method="importance", model=ssm.Model(process, {"y": cases.Census()}))


@pytest.mark.validate
def test_a_twisted_filter_for_each_draw_in_single_precision(float32):
    assert_exact(fit(method=ssm.Importance(num_particles=4)))


@pytest.mark.validate
def test_the_evidence_of_a_linear_gaussian_model_is_the_kalman_filters(precision):
    y = cases.gaussian_series(50)
    found = fit(y, model=model_of("gaussian"))
    a = grids.Axis(np.linspace(-1, 1.5, 201), stats.norm(0.3, 0.5))
    sigma = grids.Axis(np.linspace(0.01, 1.6, 201), stats.gamma(4, scale=1 / 8))
    grids.assert_right(found, grids.kalman(y, a.points[:, None], sigma.points), a=a, sigma=sigma)
    assert found.method == "importance"


class Regression(ssm.Observation):
    slopes: ssm.Scalar

    def observe(self, x, u):
        return dist.Normal(
            x + self.slopes @ jnp.cos(jnp.arange(1, len(self.slopes) + 1) * u.t), 0.6
        )


@pytest.mark.validate
def test_a_bootstrap_filter_takes_over_from_a_twisted_one_that_misleads(monkeypatch):
    def with_a_huge_weight(self, params, latent, key, plain=likelihoods.ByLaplace.estimate):
        found = plain(self, params, latent, key)
        # Noise whose exponential has mean 1, as that of a filter with a poor proposal does.
        noise = -8.0 + 4.0 * jax.random.normal(jax.random.fold_in(key, 2**20))
        return found._replace(log_likelihood=found.log_likelihood + noise)

    monkeypatch.setattr(likelihoods.ByLaplace, "estimate", with_a_huge_weight)
    jax.clear_caches()
    try:
        found = fit()
    finally:
        jax.clear_caches()
    assert_exact(found)
    assert found.method == "importance"
    assert found.settings["num_particles"] == retry_budgets._BOOTSTRAP_SIZE


@pytest.mark.validate
@pytest.mark.parametrize("count", [20, 40])
def test_many_parameters_against_a_closed_form(count, precision):
    rows, y = np.arange(60), cases.gaussian_series(60)
    data = cases.series(y=y)
    design = np.cos(np.outer(data.t, np.arange(1, count + 1)))
    carry = np.tril(0.7 ** np.abs(np.subtract.outer(rows, rows)))
    mean = carry @ np.r_[1.0, np.full(59, 0.3)]
    noise = (carry * np.r_[0.8, np.full(59, 0.5)] ** 2) @ carry.T + 0.36 * np.eye(60)
    covariance = np.linalg.inv(np.eye(count) + design.T @ np.linalg.solve(noise, design))
    centre = covariance @ design.T @ np.linalg.solve(noise, y - mean)

    slopes = ssm.param(dist.Normal(np.zeros(count), 1.0))
    found = fit(y, "importance", ssm.Model(cases.AR1(), {"y": Regression(slopes)}))
    for k, sd in enumerate(np.sqrt(np.diag(covariance))):
        below = found.params["slopes"][..., k] < centre[k] + sd
        grids.assert_probability(below, special.ndtr(1.0), k)
    expected = stats.multivariate_normal(mean, noise + design @ design.T).logpdf(y)
    assert abs(found.log_evidence - expected) < 4 * found.log_evidence_se < 0.2


@pytest.mark.validate
def test_an_impossible_datum_is_named():
    class Few(ssm.Observation):
        def observe(self, x, u):
            return dist.Binomial(10, jax.nn.sigmoid(x))

    model = ssm.Model(model_of("counts").process, {"y": Few()})
    for method in ("auto", "importance"):
        with pytest.raises(ssm.ModelError, match="14"):
            fit([3, 14, 2], method, model)
