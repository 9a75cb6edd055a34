import dataclasses

import numpy as np
import pytest
from scipy import integrate, stats

import ssm_jax as ssm
from ssm_jax import checks, dist
from ssm_jax.checks.overlap import overlap
from tests import cases
from tests.checks import exact


def test_a_correct_model_passes_with_the_closed_form_p_values(correct):
    check = checks.posterior_predictive(correct, key=0)
    assert check.findings == ()
    y = correct.data["y"]
    seen, (mean, cov) = ~np.isnan(y), exact.smoothed(y)
    sd = np.sqrt(cov[np.ix_(seen, seen)].mean() + 0.36 / seen.sum())
    squares = ((y - correct.states)[..., seen] ** 2).sum(-1)
    expected = {
        "mean": stats.norm.sf(y[seen].mean(), mean[seen].mean(), sd),
        "squared_discrepancy": stats.chi2.sf(squares / 0.36, seen.sum()).mean(),
    }
    table = check.summary().loc["y"]
    for name, p in expected.items():
        assert abs(table.loc[name, "p_value"] - p) < 4 * np.sqrt(0.25 / 1000)
    assert table.loc["cv", "observed"] == pytest.approx(stats.variation(y[seen], ddof=1))
    assert table.loc["mean_abs_difference", "observed"] == pytest.approx(
        abs(np.diff(y[seen])).mean()
    )
    assert np.array_equal(np.isnan(check.replicates["y"][0]), ~seen)
    assert "No p-value" in repr(check)


def test_misfits_are_caught(overdispersed, autocorrelated):
    found = checks.posterior_predictive(overdispersed, key=0).findings
    assert any("squared discrepancy of 'y' is higher" in each for each in found)
    own = {"memory": lambda y: np.corrcoef(y[1:], y[:-1])[0, 1]}
    check = checks.posterior_predictive(autocorrelated, statistics=own, new_states=True, key=0)
    assert "memory of 'y' is higher" in check.findings[-1]


def test_the_users_statistics(correct):
    own = {"<top>": np.max, "again": lambda y, mu: np.sum((y - mu) ** 2), "tied": len}
    check = checks.posterior_predictive(correct, statistics=own, key=0)
    table = check.summary().loc["y"]
    assert table.loc["<top>", "observed"] == pytest.approx(np.nanmax(correct.data["y"]))
    assert np.allclose(table.loc["again"], table.loc["squared_discrepancy"])
    assert table.loc["tied", "p_value"] == 0.5
    assert "&lt;top&gt;" in check._repr_html_()
    with pytest.raises(ValueError, match="'steps' must give one number"):
        checks.posterior_predictive(correct, statistics={"steps": np.diff}, key=0)


def test_prior_replicates_have_the_joint_normal_law(precision):
    model = ssm.Model(cases.AR1(a=ssm.param(dist.Normal(0.3, 0.4))), {"y": cases.Noisy()})
    check = checks.prior_predictive(model, cases.series(y=[1, 2, 9, 9]), draws=4000, key=0)
    (mean, cov), slope = exact.joint(4), np.array([0, 1, 1.7, 2.19])
    sd = np.sqrt(np.diag(cov) + 0.36 + (0.4 * slope) ** 2)
    for row in range(4):
        assert (
            stats.kstest(check.replicates["y"][:, row], stats.norm(mean[row], sd[row]).cdf)[1]
            > 1e-3
        )
    assert "mean of 'y' is higher" in check.findings[0]


def test_overflow_is_counted():
    model = ssm.Model(cases.AR1(c=ssm.param(dist.LogNormal(0, 200))), {"y": cases.Noisy()})
    with pytest.warns(ssm.ReliabilityWarning, match="of 200 replicates overflowed"):
        check = checks.prior_predictive(model, cases.series(y=[1, 2, 9, 9]), draws=200, key=0)
    assert 150 < len(check.replicated) < 200


def test_sites_vectors_and_streams_that_cannot_be_drawn(herd):
    with pytest.warns(ssm.ReliabilityWarning, match=r"Stream 'a\+b' gives no .* total="):
        check = checks.posterior_predictive(herd, draws=200, key=0)
    assert list(check.skipped) == ["a+b"] and "states and observations" in check.title
    observed = check.summary()["observed"]
    means = herd.data.to_frame().groupby("park")["young"].mean()
    assert observed["S", "young", "mean"] == pytest.approx(means["S"])
    assert observed["total", "young", "mean"] == pytest.approx(means.sum())
    first, second = np.moveaxis(check.replicates["level/m"][:, 1, :2], -1, 0)
    assert np.all(first == herd.data["level/m"][1, 0])
    assert stats.kstest(second - first, stats.laplace(0, 0.5).cdf)[1] > 1e-3
    with pytest.raises(ssm.ModelError, match=r"'level/m' gives no predictive check. It is exact"):
        checks.posterior_predictive(herd, new_states=False, streams="level/m", key=0)
    with pytest.raises(ssm.ModelError, match="holds no paths"):
        checks.posterior_predictive(dataclasses.replace(herd, states=None), new_states=False, key=0)


@pytest.mark.parametrize(
    ("prior", "posterior"),
    [
        (stats.norm(0, 1), stats.norm(0, 1)),
        (stats.norm(0, 1), stats.norm(1, 0.5)),
        (stats.norm(0, 100), stats.norm(1, 0.5)),
        (stats.uniform(0, 1), stats.beta(2, 9)),
        (stats.expon(), stats.gamma(30, scale=0.1)),
    ],
)
def test_overlap_is_the_shared_area(prior, posterior):
    x = np.linspace(*posterior.ppf([1e-9, 1 - 1e-9]), 20_001)
    area = integrate.trapezoid(np.minimum(prior.pdf(x), posterior.pdf(x)), x)
    # Evenly spaced quantiles leave only the error of binning.
    samples = [law.ppf((np.arange(8000) + 0.5) / 8000) for law in (prior, posterior)]
    assert overlap(*samples) == pytest.approx(area, abs=0.01)


def test_prior_overlap_by_parameter():
    process = cases.AR1(a=ssm.param(dist.Normal(0, 1)), sigma=ssm.param(dist.HalfNormal(1)))
    rng, data = np.random.default_rng(0), cases.series(y=[1, 2])
    params = {"a": rng.normal(2, 1, 8000), "sigma": abs(rng.normal(size=8000))}

    def table(process):
        model = ssm.Model(process, {"y": cases.Noisy()})
        fit = ssm.Fit.from_draws(model, data, params=params, final_state=params["a"])
        return checks.prior_overlap(fit, key=0)

    found = table(process)["overlap"]
    assert found["a"] == pytest.approx(2 * stats.norm.cdf(-1), abs=0.02) and found["sigma"] > 0.95
    flat = ssm.param(dist.ImproperUniform(dist.constraints.real, (), ()))
    with pytest.raises(ssm.ModelError, match="prior of 'a'"):
        table(cases.AR1(a=flat, sigma=process.sigma))
