"""Covariates on their own times, accumulators, shared noise and positivity."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist, models
from tests.models.helpers import moved, row

# It is 0 at every whole time, so the rows alone would show none of it.
FINE = pd.DataFrame({"t": np.arange(13) / 2, "rain": np.where(np.arange(13) % 2, np.arange(13), 0)})
RAIN = ssm.Covariates(FINE, "t")
GAUGE = {"y": models.Normal(0.5, of="fallen")}


class Tank(models.SDE):
    weather: ssm.Covariates
    gain: ssm.Scalar = 1.0
    accumulators = ("fallen",)

    def initial(self, u):
        return {"level": 5.0 + u["rain"], "fallen": 0.0}

    def drift(self, x, u):
        return {"level": self.gain * u["rain"], "fallen": self.gain * u["rain"]}

    def diffusion(self, x, u):
        return [{"level": 0.3, "fallen": 0.3}]


def table(t=(0, 1, 2, 4), y=(np.nan, 0.8, 1.2, 3.9)):
    return ssm.Data({"t": t, "y": y}, "t")


@pytest.fixture(scope="module")
def fit():
    last = {"level": np.zeros(2), "fallen": np.full(2, 99.0)}
    return ssm.Fit.from_draws(ssm.Model(Tank(RAIN), GAUGE), table(), final_state=last)


@given(st.lists(st.floats(0.01, 5), min_size=4, max_size=4), st.floats(0, 1))
def test_interpolation_is_numpys(gaps, share):
    t, values = 1900 + np.cumsum([0, *gaps]), np.array([3.0, -1, 4, 1, 5])
    at = t[0] + share * (t[-1] - t[0])
    found = jax.jit(ssm.Covariates.at)(ssm.Covariates({"t": t[::-1], "x": values[::-1]}, "t"), at)
    assert found["x"] == pytest.approx(np.interp(at, t, values), abs=1e-8)


@pytest.mark.slow
def test_the_likelihood_is_exact_across_an_absent_row(precision):
    found = ssm.particle_filter(ssm.Model(Tank(RAIN), GAUGE), table(), num_particles=20_000, key=0)
    exact = stats.norm.logpdf([0.8, 1.2, 3.9], [0.5, 1.5, 3.5], np.hypot(0.3, 0.5)).sum()
    # Each of three weights has a CV of about 0.4.
    assert found.log_likelihood == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize("solver", [None, diffrax.Euler()], ids=["own", "diffrax"])
def test_steps_against_a_loop(solver):
    class Leaky(Tank):
        nonnegative = ("level",)

        def diffusion(self, x, u):
            return [{"level": -2.0, "fallen": x["level"]}, {"fallen": 0.1}]

    noise, level, fallen, floors = np.random.default_rng(0).normal(size=(20, 2)), 0.1, 0.0, 0
    for step, (first, second) in enumerate(noise * 0.05**0.5):
        rain = 0.05 * np.interp(1 + step / 20, FINE["t"], FINE["rain"])
        level, fallen = level + rain - 2 * first, fallen + rain + level * first + 0.1 * second
        level, floors = max(level, 0), floors + (level < 0)
    x = {"level": np.float64(0.1), "fallen": np.float64(7)}
    found = moved(Leaky(RAIN, solver=solver), x, row(t=2), noise.ravel())
    assert floors and found == pytest.approx({"level": level, "fallen": fallen})


def test_a_part_that_is_left_out_has_no_noise():
    class Quiet(Tank):
        def diffusion(self, x, u):
            return {"level": 2.0}

    x = {"level": np.float64(0), "fallen": np.float64(0)}
    found = moved(Quiet(RAIN, substeps=4), x, row(), np.ones(4))
    assert found == pytest.approx({"level": 4.5, "fallen": 0.5})


@pytest.mark.slow
def test_dated_steps_in_an_ode_and_in_compartments():
    days = pd.DataFrame({"day": pd.date_range("2019-12-30", periods=17), "rate": np.arange(17.0)})
    daily = ssm.Covariates(days, "day", interpolation="constant")

    class Arrivals(models.Compartments):
        known: ssm.Covariates

        def initial_counts(self, u):
            return {"N": 0}

        def flows(self, x, u):
            return [models.Flow(None, "N", u["rate"], tally="new")]

    data = ssm.Data({"day": days["day"][2::7]}, "day")
    process = Arrivals(daily).ode(substeps=7, solver=diffrax.Euler())
    states = ssm.simulate(ssm.Model(process, {"y": models.Poisson(of="new")}), data, key=0).states
    np.testing.assert_allclose(states["new"], [0, sum(range(2, 9)), sum(range(9, 16))])


def test_forecasts_and_actions_use_the_future_of_a_covariate(fit):
    later = pd.Series([0.0, 8.0, 0.0], [6.0, 6.25, 7.0])
    actions = {
        "half": ssm.Action(inputs={"rain": lambda rain: rain / 2}, start=6),
        "steady": ssm.Action(inputs={"rain": 2.0}, until=5),
        "storm": ssm.Action(inputs={"rain": pd.Series([0.0, 20.0, 0.0], [4.0, 4.1, 5.0])}),
    }
    request = {"horizon": 3, "inputs": {"rain": later}, "draws": 4000, "progress": False}
    found = ssm.scenarios(fit, actions, **request, key=0).forecasts
    plain = found["no action"].draws["fallen"]
    np.testing.assert_allclose(plain.mean(0), [4.5, 5.5, 4], atol=4 * 0.3 / 4000**0.5)
    for name, change in {
        "half": [0, -2.75, -2],
        "steady": [-2.5, 0, 0],
        "storm": [5.5, 0, 0],
    }.items():
        np.testing.assert_allclose((found[name].draws["fallen"] - plain)[0], change, atol=1e-4)


@pytest.mark.slow
def test_a_process_in_whole_steps_reads_them_at_its_rows():
    class Summing(ssm.Process):
        weather: ssm.Covariates

        def initial(self, u):
            return 0.0

        def step(self, x, u):
            return x + u["rain"] + 100 * u.previous("rain")

    model, data = ssm.Model(Summing(RAIN), {"y": models.Normal(1.0)}), table([0.25, 1.25], [0, 0])
    fit = ssm.Fit.from_draws(model, data, final_state=np.zeros(1))
    dry = {"dry": ssm.Action(inputs={"rain": 0.0})}
    found = ssm.scenarios(fit, dry, horizon=2, draws=2, progress=False, key=0).forecasts
    np.testing.assert_allclose(found["no action"].draws[0], [152.5, 406])
    np.testing.assert_allclose(found["dry"].draws[0], [150, 150])


@pytest.mark.parametrize(
    ("rain", "words"),
    [
        (None, "runs from 0 to 6, but is needed at 7"),
        (pd.Series([1.0, 1.0], [6.0, 6.5]), "needed at 7"),
        (pd.Series([1.0, 1.0]), "misses the forecast"),
        (pd.Series([1.0, 1.0], [6.9, 7.0]), "no values between 6 and 6.9"),
        (pd.Series([1.0, np.nan], [6.0, 7.0]), "blank at 7"),
        (ssm.Ensemble(np.ones((2, 3))), "For an ssm.Ensemble"),
    ],
)
def test_a_future_that_falls_short_is_refused(fit, rain, words):
    with pytest.raises(ssm.DataError, match=words):
        ssm.forecast(fit, horizon=3, inputs=None if rain is None else {"rain": rain}, key=0)


def test_slips_are_refused():
    def run(process=None, data=None):
        ssm.particle_filter(ssm.Model(process or Tank(RAIN), GAUGE), data or table(), key=0)

    class Misspelt(Tank):
        nonnegative = "levle"

    with pytest.raises(ssm.ModelError, match="Did you mean 'level'"):
        run(Misspelt(RAIN))
    with pytest.raises(ssm.DataError, match="needed at -1"):
        run(data=table([-1, 0], [1, 1]))
    with pytest.raises(ssm.DataError, match="are numbers, but those of 't' are dates"):
        run(data=table(pd.date_range("2020", periods=2), [1, 1]))
    with pytest.raises(ssm.DataError, match="among the covariates, but 3 in another"):
        run(data=ssm.Data({"t": [0, 1], "y": [1, 1], "rain": [0, 3]}, "t"))
    with pytest.raises(ssm.DataError, match="t 1 more than once"):
        ssm.Covariates({"t": [0, 1, 1], "x": [1, 2, 3]}, "t")
    with pytest.raises(ssm.DataError, match="'x' is blank at 1"):
        ssm.Covariates({"t": [0, 1, 2], "x": [1, np.nan, 3]}, "t")


@pytest.mark.validate
def test_a_default_fit_is_exact_and_serves_every_call(tmp_path):
    model = ssm.Model(Tank(RAIN, ssm.param(dist.Normal(0.0, 2.0)), substeps=2), GAUGE)
    test = ssm.backtest(model, table(), origins=[2], horizon=2, draws=2000, progress=False, key=0)
    fit = test.fit.update(table(), progress=False, key=1)
    amounts, y = np.array([0.5, 1.5, 3.5]), np.array([0.8, 1.2, 3.9])
    precision, found = 1 / 4 + amounts @ amounts / 0.34, fit.summary().loc["gain"]
    error = 4 * precision**-0.5 / found["ess"] ** 0.5
    assert found["mean"] == pytest.approx(amounts @ y / 0.34 / precision, abs=error)
    assert found["sd"] == pytest.approx(precision**-0.5, abs=error)

    fit.save(tmp_path / "fit.nc")
    fit = ssm.load(tmp_path / "fit.nc", model)
    parts = ssm.partition(fit, horizon=1, quantity=lambda x: jnp.asarray(x["fallen"]), key=2)
    assert parts.terms["process"].item() == pytest.approx(0.09, rel=0.06)
    assert parts.terms["parameter"].item() == pytest.approx((4.5 * found["sd"]) ** 2, rel=0.06)
    assert not ssm.checks.posterior_predictive(fit, key=3).findings
