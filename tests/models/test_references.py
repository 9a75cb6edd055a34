"""Default fits of the ready-made models, against other people's answers and simulated truths."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax import dist, models
from tests.outside import BUNDLED, assert_agrees, by_row, reference, shared_table

pytestmark = pytest.mark.validate

TUTORIAL = pd.read_csv(BUNDLED / "tutorial_series.csv")
DEER_STREAMS = {
    "density_per_km2": models.Normal(sd_column="density_se", of=jnp.sum),
    ("fawns", "does", "bucks"): models.Multinomial(),
}
DEER_START = dist.LogNormal(np.log([12.0, 20.0, 3.0]), 1.0)


def fitted(model, data):
    """A fit on default settings. Any doubt about it is an error in these tests."""
    fit = ssm.fit(model, data, progress=False, key=0)
    print(fit.method, fit.settings)
    summary = fit.summary()
    assert summary["r_hat"].max() < 1.01 and summary["ess"].min() > 400
    return fit


def renamed(fit, **names):
    return {theirs: fit.params[ours] for ours, theirs in names.items()}


def test_wildebeest(precision):
    table = shared_table("data/wildebeest.csv").query("year >= 1961")
    first = table.iloc[0]
    wide = {"b": "b[2]", "effect_dry_season_rain": "b[3]", "interaction_dry_season_rain": "b[4]"}
    to_sd = dist.transforms.PowerTransform(-0.5)
    process = models.Ricker(
        drivers=["dry_season_rain"],
        initial=dist.TruncatedNormal(first.count_millions, first.se_millions, low=0.0),
        a=ssm.param(dist.Normal(0.234, 0.136)),
        sigma=ssm.param(dist.TransformedDistribution(dist.Gamma(0.01, 0.01), to_sd)),
        **{name: ssm.param(dist.Normal(0, 100)) for name in wide},
    )
    model = ssm.Model(process, {"y": models.Normal(sd_column="se_millions")})
    table = table.assign(y=table["count_millions"].where(table["year"] > 1961))
    fit = fitted(model, ssm.Data(table, time="year"))
    draws = renamed(fit, a="b[1]", sigma="sigma", **wide) | by_row("z", fit.states)
    expected = reference("wildebeest_jags.csv")
    # The sd at this uncounted row rests on a few far draws: the reference has 0.265, and four more
    # JAGS runs of 30,000 draws gave 0.227 to 0.254. Its mean and quantiles are compared instead.
    tailed, row = draws.pop("z[20]"), expected.loc["z[20]"]
    ours = [tailed.mean(), *np.quantile(tailed, [0.025, 0.5, 0.975])]
    np.testing.assert_allclose(ours, row[["mean", "q025", "q50", "q975"]], atol=0.15 * tailed.std())
    assert_agrees(draws, expected)


def test_deer_and_its_growth_rate(precision):
    table = shared_table("data/deer.csv").query("park == 'ANTI'")
    rates = {f"{n}_survival": ssm.param(dist.Uniform(0, 1)) for n in ("fawn", "doe", "buck")}
    rates["fecundity"] = ssm.param(dist.Uniform(0, 3))
    deer = models.Deer(initial=DEER_START, sigma=ssm.param(dist.Uniform(0, 2)), **rates)
    fit = fitted(ssm.Model(deer, DEER_STREAMS), ssm.Data(table, time="year"))
    survivals = {"fawn_survival": "phi_j", "doe_survival": "phi_d", "buck_survival": "phi_b"}
    draws = renamed(fit, fecundity="f", female_share="m", sigma="sigma", **survivals)
    assert_agrees(draws | by_row("total", fit.states.sum(-1)), reference("deer_jags.csv"))

    rate = fit.derive(lambda model: models.growth_rate(model.process.matrix())).draws
    recruits = draws["f"] * draws["phi_d"] ** 0.5 * draws["m"] * draws["phi_j"]
    females = draws["phi_d"] / 2 + np.sqrt(draws["phi_d"] ** 2 / 4 + recruits)
    rounding = 1e-9 if precision == "float64" else 1e-4
    np.testing.assert_allclose(rate, np.maximum(females, draws["phi_b"]), rtol=rounding)


def test_eight_parks_with_pooled_survival():
    table = shared_table("data/deer.csv").query("used_in_paper == 1")
    survivals = ("fawn_survival", "doe_survival", "buck_survival")
    pooled = {name: ssm.param(dist.Uniform(0, 1), sites="pooled") for name in survivals}
    model = ssm.Model(models.Deer(**pooled), DEER_STREAMS)
    fit = fitted(model, ssm.Data(table, time="year", site="park"))
    assert fit.params["doe_survival"].shape[-1] == 8


def test_a_simulated_panel_recovers_its_parameters():
    rng, tables = np.random.default_rng(0), []
    r = rng.normal(0.05, 0.1, 20)
    for site, rows in enumerate(rng.integers(8, 20, 20)):
        log_z = np.log(100) + np.cumsum([rng.normal(0, 0.5), *rng.normal(r[site], 0.15, rows - 1)])
        count = rng.poisson(np.exp(log_z))
        tables.append(pd.DataFrame({"site": site, "year": 2000 + np.arange(rows), "count": count}))
    process = models.Exponential(r=ssm.param(dist.Normal(0, 1), sites="pooled"))
    model = ssm.Model(process, {"count": models.Poisson()})
    fit = fitted(model, ssm.Data(pd.concat(tables), time="year", site="site"))
    for name, truth in {"r_typical": 0.05, "r_spread": 0.1, "sigma": 0.15, "r": r}.items():
        mean, sd = fit.params[name].mean((0, 1)), fit.params[name].std((0, 1))
        assert np.all(np.abs(mean - truth) < 3.5 * sd) and np.all(sd < 0.07), name


class TutorialGompertz(ssm.Process):
    a: ssm.Scalar
    b: ssm.Scalar
    log_sigma: ssm.Scalar

    def initial(self, u):
        spread = jnp.exp(self.log_sigma) / jnp.sqrt(1 - self.b**2)
        return dist.Normal(self.a / (1 - self.b), spread)

    def step(self, x, u):
        return dist.Normal(self.a + (1 + self.b) * x, jnp.exp(self.log_sigma))


def assert_printed(draws, mean, sd):
    # The tutorial prints no Monte Carlo errors, so only the other limits of agreement apply.
    assert abs(np.mean(draws) - mean) < 0.15 * sd and abs(np.std(draws) / sd - 1) < 0.1


def exact_fits(process, values, quantity):
    """The fit, its forecast on the log scale, and row 5 when it is blanked."""
    model, table = ssm.Model(process, {"x": ssm.Exact()}), TUTORIAL.assign(x=values)
    fit = fitted(model, ssm.Data(table, time="t"))
    future = ssm.forecast(fit, horizon=10, quantity=quantity, draws=8000, key=1).draws
    blanked = fitted(model, ssm.Data(table.assign(x=values.mask(table["t"] == 5)), time="t"))
    return fit, np.asarray(future), quantity(blanked.states[:, :, 4])


def test_the_exactly_observed_ricker(precision):
    process = models.Ricker(
        a=ssm.param(dist.Normal(1, 10)),
        b=ssm.param(dist.Normal(0, 10**0.5)),
        sigma=ssm.param(dist.LogNormal(0, 1)),
    )
    fit, future, fifth = exact_fits(process, np.exp(TUTORIAL["ricker_exact_log"]), jnp.log)
    draws = renamed(fit, a="a", b="b") | {"log_sigma": np.log(fit.params["sigma"])}
    assert_agrees(draws, reference("ricker_exact_jags.csv"))
    assert_printed(future[:, 0], 2.377, 0.200)
    assert_printed(future[:, 9], 2.982, 0.340)
    assert_printed(fifth, 3.157, 0.110)


def test_the_exactly_observed_gompertz(precision):
    process = TutorialGompertz(
        a=ssm.param(dist.Normal(0, 10)),
        b=ssm.param(dist.Uniform(-0.999, -0.001)),
        log_sigma=ssm.param(dist.Normal(0, 10)),
    )
    fit, future, fifth = exact_fits(process, TUTORIAL["gompertz_exact_log"], jnp.asarray)
    draws = renamed(fit, a="a", b="b") | {"sigma_sq": np.exp(2 * fit.params["log_sigma"])}
    assert_agrees(draws, reference("gompertz_exact_jags.csv"))
    assert_printed(future[:, 0], 4.198, 0.214)
    assert_printed(future[:, 9], 4.224, 0.340)
    assert_printed(fifth, 3.489, 0.171)


@pytest.mark.parametrize(
    ("process", "values"),
    [
        (models.Gompertz, np.exp(TUTORIAL["gompertz_normal_log"])),
        (models.Ricker, TUTORIAL["ricker_lognormal_abundance"]),
    ],
    ids=["gompertz", "ricker"],
)
def test_series_whose_process_error_nears_zero_converge(process, values):
    model = ssm.Model(process(sigma=ssm.param(dist.HalfNormal(1.0))), {"y": models.LogNormal()})
    fit = fitted(model, ssm.Data(TUTORIAL.assign(y=values), time="t"))
    assert np.quantile(fit.params["sigma"], 0.01) < 0.02


class LotkaVolterra(models.ODE):
    attack: ssm.Scalar
    turnover: ssm.Scalar

    def initial(self, u):
        return dist.LogNormal(jnp.log(jnp.full(2, 10.0)), 1.0)

    def vector_field(self, x, u):
        return jnp.array([1, -1]) * (self.turnover - self.attack * x[::-1]) * x


def test_lynx_and_hare(precision):
    process = LotkaVolterra(
        attack=ssm.param(dist.TruncatedNormal(0.05, 0.05, low=0.0).expand([2])),
        turnover=ssm.param(dist.TruncatedNormal(1.0, 0.5, low=0.0).expand([2])),
    )
    pelts = models.LogNormal(ssm.param(dist.LogNormal(-1, 1).expand([2])))
    model = ssm.Model(process, {("hare_thousands", "lynx_thousands"): pelts})
    fit = fitted(model, ssm.Data(shared_table("data/lynx_hare.csv"), time="year"))
    theta = np.stack([fit.params["turnover"], fit.params["attack"]], -1).reshape(*fit.shape, 4)
    draws = by_row("theta", theta) | by_row("sigma", fit.params["sigma_obs"])
    draws |= by_row("z_init", fit.states[:, :, 0])
    assert_agrees(draws, reference("lynx_hare_published.csv").assign(ess=10_000))


def test_the_bison_model_stated_with_gompertz():
    table = shared_table("data/bison.csv").query("year <= 2010")
    process = models.Gompertz(
        drivers=["jan_precip_in"],
        removals="winter_removal",
        floor=1,
        initial=dist.TruncatedNormal(342.0, 191.63, low=0.0),
        a=ssm.param(dist.Normal(0.1, 0.02)),
        b=ssm.param(dist.TruncatedNormal(0.0, 2.0, low=-2.0, high=2.0)),
        effect_jan_precip_in=ssm.param(dist.Normal(0, 100)),
        sigma=ssm.param(dist.Uniform(0, 5)),
    )
    model = ssm.Model(process, {"y": models.NegativeBinomial(ssm.param(dist.Uniform(0, 50)))})
    table = table.assign(y=table["count_mean"].round().where(table["year"] > 1970))
    fit = fitted(model, ssm.Data(table, time="year"))
    draws = renamed(fit, a="r", b="b", effect_jan_precip_in="b1", sigma="sigma", size="kappa")
    assert_agrees(draws | by_row("z", fit.states), reference("bison_jags.csv"))
