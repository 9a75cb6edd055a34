"""Auxiliary data count once, in every method. The answers are by SciPy and quadrature.

There are two sites and several rows, so a term counted for each would show.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from scipy import optimize, special, stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core.auxiliary.term import log_auxiliary
from ssm_jax.core.problem import prepare
from ssm_jax.core.sites.unlinking import unlinked
from tests import cases

Y = np.array([cases.gaussian_series(6, seed) for seed in (0, 2)])
NESTS, FOUND = np.array([9.0, np.nan, 14.0, 11.0]), 3.0


def table(rows=6):
    site, time = np.divmod(np.arange(2 * rows), rows)
    return ssm.Data(pd.DataFrame({"s": site, "t": time, "y": Y[:, :rows].ravel()}), "t", site="s")


class Bent(cases.Noisy):
    """The same, but not known to be linear, so that no Kalman filter stands in."""

    def observe(self, x, u):
        return dist.Normal(x + 1e-12 * jnp.sin(x), self.tau)


def nests(a, p):
    return dist.Poisson(12 * p * jnp.exp(a))


def found(p):
    return dist.Binomial(8, p)


def model_of(observation=Bent, counted=NESTS, law=nests):
    a, p = ssm.param(dist.Normal(0.3, 0.3)), ssm.param(dist.Beta(2.0, 2.0))
    beside = {
        "nests": ssm.Auxiliary(counted, law, a=a, p=p),
        "found": ssm.Auxiliary(FOUND, found, p=p),
    }
    return ssm.Model(cases.AR1(a=a), {"y": observation()}, auxiliary=beside)


def log_likelihood(a, p):
    lags = np.subtract.outer(np.arange(6), np.arange(6))
    carried = np.tril(0.7**lags)
    root = carried * [0.8, *[0.5] * 5]
    law = stats.multivariate_normal(carried[:, 0], root @ root.T + 0.36 * np.eye(6))
    series = sum(law.logpdf(y - np.multiply.outer(a, carried[:, 1:].sum(axis=1))) for y in Y)
    counts = sum(stats.poisson.logpmf(n, 12 * p * np.exp(a)) for n in NESTS[[0, 2, 3]])
    return series + counts + stats.binom.logpmf(FOUND, 8, p)


def log_prior(a, p):
    return stats.norm.logpdf(a, 0.3, 0.3) + stats.beta.logpdf(p, 2, 2)


def assert_exact_posterior(fit):
    a, p = np.meshgrid(np.arange(-100, 200) / 100, (np.arange(200) + 0.5) / 200)
    logs, summary = log_likelihood(a, p) + log_prior(a, p), fit.summary()
    for name, grid in {"a": a, "p": p}.items():
        mean, sd, ess = summary.loc[name, ["mean", "sd", "ess"]]
        centre = np.sum(special.softmax(logs) * grid)
        spread = np.sum(special.softmax(logs) * (grid - centre) ** 2) ** 0.5
        assert abs(mean - centre) < 4 * sd / np.sqrt(ess), name
        assert abs(sd / spread - 1) < 4 / np.sqrt(ess), name
    if fit.log_evidence is not None:
        evidence = special.logsumexp(logs) - np.log(100 * 200)
        assert abs(fit.log_evidence - evidence) < 4 * fit.log_evidence_se


@pytest.mark.validate
@pytest.mark.parametrize("method", ["hmc", "pmmh", "correlated_pmmh", "pgas", "smc", "smc2"])
def test_every_sampler_counts_them_once(method, tmp_path):
    fit = ssm.fit(model_of(), table(), method, checkpoint=tmp_path / "kept", progress=False, key=0)
    assert_exact_posterior(fit)
    if method == "hmc":
        call = {"checkpoint": tmp_path / "kept", "progress": False, "key": 0}
        again = ssm.fit(model_of(), table(), method, **call)
        np.testing.assert_array_equal(again.params["a"], fit.params["a"])
        with pytest.raises(ValueError, match="the model differs in its observations"):
            ssm.fit(model_of(counted=NESTS + 1), table(), method, **call)


@pytest.fixture(scope="module")
def fit():
    return ssm.fit(model_of(), table(), progress=False, key=0)


@pytest.mark.slow
def test_the_default_counts_them_once(fit):
    assert fit.method == "importance"
    assert fit.log_evidence_se < 0.05
    assert_exact_posterior(fit)


@pytest.mark.validate
@pytest.mark.parametrize(("method", "rows"), [("auto", 5), ("smc2", 1)])
def test_an_update_does_not_count_them_again(method, rows):
    early = ssm.fit(model_of(), table(rows), method, progress=False, key=0)
    assert_exact_posterior(early.update(table(), progress=False, key=1))


@pytest.mark.validate
def test_checks_and_exports_replicate_them(fit):
    summary = ssm.checks.posterior_predictive(fit, draws=4000, key=1).summary()
    rate = 12 * fit.params["p"] * np.exp(fit.params["a"])
    chance = np.mean(stats.poisson.sf(34, 3 * rate) + stats.poisson.pmf(34, 3 * rate) / 2)
    observed, p_value = summary.loc[("total", "nests", "mean"), ["observed", "p_value"]]
    assert observed == pytest.approx(34 / 3)
    assert abs(p_value - chance) < 4 * 0.5 / 4000**0.5
    exported = fit.to_arviz()
    terms = stats.poisson.logpmf(NESTS[[0, 2, 3]], rate[..., None])
    np.testing.assert_allclose(exported.log_likelihood["nests"], terms)
    assert exported.posterior_predictive["found"].shape == fit.shape


@pytest.mark.validate
def test_a_saved_fit_knows_its_auxiliary_data(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    assert ssm.load(path).summary().equals(ssm.load(path, model=model_of()).summary())
    with pytest.warns(ssm.ReliabilityWarning, match="differs in its auxiliary data 'nests'"):
        other = ssm.load(path, model=model_of(counted=NESTS + 1))
    with pytest.raises(ssm.DataError, match="different observations"):
        ssm.compare({"ours": fit, "other": other})


@pytest.mark.validate
@pytest.mark.parametrize(
    ("method", "observation", "within"),
    [
        ("gradient", cases.Noisy, 1e-3),
        ("laplace", Bent, 1e-3),
        # In standard errors. The priors pull by about 1 / clones; the rest is Monte Carlo error.
        ("cloning", cases.Noisy, 0.05),
        ("cloning", Bent, 0.15),
        (ssm.IF2(num_particles=500), Bent, 0.25),
        (ssm.Gradient(num_particles=100), Bent, 0.25),
    ],
)
def test_every_estimator_counts_them_once(method, observation, within):
    top = optimize.minimize(
        lambda x: -log_likelihood(*x), [0.3, 0.5], method="Nelder-Mead", tol=1e-9
    )
    steps = 1e-4 * np.eye(2)
    bends = [
        [
            sum(i * j * log_likelihood(*(top.x + i * u + j * v)) for i in (1, -1) for j in (1, -1))
            for v in steps
        ]
        for u in steps
    ]
    se = np.diag(np.linalg.inv(-np.array(bends) / 4e-8)) ** 0.5
    best = ssm.mle(
        model_of(observation), table(), method, starts=4, draws=32, progress=False, key=0
    )
    summary = best.summary().loc[["a", "p"]]
    print(method, (summary["estimate"] - top.x).to_numpy() / se, summary["se"].to_numpy() / se)
    assert (np.abs(summary["estimate"] - top.x) < within * se).all()
    np.testing.assert_allclose(summary["se"], se, rtol=within)
    assert abs(best.log_likelihood + top.fun) < 4 * best.log_likelihood_se + within**2


@pytest.mark.slow
def test_other_peoples_samplers_get_them():
    model, params = model_of(cases.Noisy), {"a": 0.5, "p": 0.4}
    density = ssm.log_density(model, table())
    expected = log_likelihood(**params) + log_prior(**params) + np.log(0.4 * 0.6)
    assert jax.jit(density)(density.position(params)) == pytest.approx(expected)
    factor = numpyro.handlers.seed(ssm.numpyro_factor, 0)("y", model, table(), params=params)
    assert factor == pytest.approx(log_likelihood(**params))


def test_parameters_are_tied_and_named_by_their_keywords():
    assert model_of().space.names == ("a", "p")
    fixed = model_of().with_params({"a": 0.0, "p": 0.5}).auxiliary["nests"]
    expected = stats.poisson.logpmf([9, 14, 11], 6).sum()
    assert jax.jit(lambda: fixed.log_likelihood())() == pytest.approx(expected)


@pytest.mark.parametrize("link", [lambda u: u.shared("year", dist.Normal()), lambda u: u.site])
def test_linked_sites_keep_them(link):
    linked = type("Linked", (cases.AR1,), {"step": lambda s, x, u: dist.Normal(s.a + link(u), 1.0)})
    plain = model_of()
    model = ssm.Model(linked(plain.process.a), plain.observations, auxiliary=plain.auxiliary)
    inner = unlinked(prepare(model, table())).model
    params = {name: np.full(shape, 0.5) for name, shape in inner.space.shapes.items()}
    expected = stats.poisson.logpmf([9, 14, 11], 6 * np.exp(0.5)).sum() + np.log(56 / 256)
    assert jax.jit(lambda: log_auxiliary(inner, params))() == pytest.approx(expected)


def shares(a, p):
    return dist.Multinomial(10, jnp.array([p, 1 - p]))


@pytest.mark.parametrize(
    ("counted", "law", "error", "said"),
    [
        ([1, 2.5], nests, ssm.DataError, r"'nests' have 2.5 at index \[1\].*whole numbers"),
        ([[4, 6], [4, 5]], shares, ssm.DataError, r"\[4.0, 5.0\] at index \[1\].*impossible"),
        ([[4, 6], [4, np.nan]], shares, ssm.DataError, "all of its values or none"),
        ([1, 2], lambda a, p: dist.Poisson(p * np.ones((2, 1))), ssm.ModelError, r"\(2, 1\)"),
        ([1, 2], lambda a, p: p, ssm.ModelError, "'nests'.*must return a distribution"),
        ([1, 2], lambda a: a, ssm.ModelError, "'nests'.*unexpected keyword"),
        (["one"], nests, ssm.DataError, "array of numbers"),
    ],
)
def test_bad_auxiliary_data_are_refused_early(counted, law, error, said):
    with pytest.raises(error, match=said):
        ssm.fit(model_of(counted=counted, law=law), table(), key=0)


def test_a_backtest_warns_that_they_have_no_times():
    with pytest.raises(ssm.ReliabilityWarning, match="'found', 'nests' have no times"):
        ssm.backtest(model_of(), table(), origins=[3], key=0)
