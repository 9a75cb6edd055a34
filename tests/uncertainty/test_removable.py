import pickle

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax import dist, models
from tests import cases

SIGMA, TAU, RAIN, HEAT = 0.5, 0.6, 0.7, 0.4
# Of the level, the slope and the drift.
COVARIANCE = np.array([[1.0, -0.2, -0.3], [-0.2, 0.16, 0.05], [-0.3, 0.05, 0.25]])


class Drifting(ssm.Process):
    drift: ssm.Scalar
    idle: ssm.Scalar

    def initial(self, u):
        return {"level": dist.Normal(0.0, 1.0), "slope": dist.Normal(0.0, 1.0)}

    def step(self, x, u):
        push = RAIN * u["rain"] + HEAT * u["heat"] + 0 * u["wind"]
        level = dist.Normal(x["level"] + x["slope"] + self.drift + push, SIGMA)
        return {"level": level, "slope": x["slope"]}


def level(x):
    return x["level"]


def drifting(order=slice(None)):
    rng, free = np.random.default_rng(0), lambda: ssm.param(dist.Normal(0, 1))
    x, slope, drift = rng.multivariate_normal(np.zeros(3), COVARIANCE, 8000)[order].T
    seen = models.Normal(of="level", sd_column="se")
    table = {"year": [1999, 2000, 2001], "y": [1, 1, np.nan], "se": [3, TAU, np.nan]}
    return ssm.Fit.from_draws(
        ssm.Model(Drifting(free(), free()), {"y": seen}),
        ssm.Data(pd.DataFrame(table).assign(rain=0.0, heat=0.0, wind=0.0), time="year"),
        params={"drift": drift, "idle": rng.normal(size=8000)[order]},
        final_state={"level": x, "slope": slope},
    )


def weather():
    """Paired ensembles whose values are exactly uncorrelated, with variance 1."""
    values = np.random.default_rng(1).normal(size=(400, 6))
    values = 20 * np.linalg.qr(values - values.mean(axis=0))[0]
    return dict(zip(["rain", "heat", "wind"], map(ssm.Ensemble, np.hsplit(values, 3)), strict=True))


def explained(steps, known, noise=0.0):
    """Var(E[level | some of the level, the slope and the drift, seen with noise])."""
    shared = (COVARIANCE @ [1, steps, steps])[known]
    seen = COVARIANCE[np.ix_(known, known)] + noise * np.eye(len(known))
    return shared @ np.linalg.solve(seen, shared)


def variance(steps):
    return explained(steps, [0, 1, 2]) + steps * (SIGMA**2 + RAIN**2 + HEAT**2)


def assert_near(table, time, expected):
    for name, value in expected.items():
        found, error = table.loc[time, name], table.mcse.loc[time, name]
        assert abs(found - value) <= 4 * error < 0.05, (name, found, value, error)


@pytest.fixture(scope="module")
def removable():
    surveys = {
        "perfect": ssm.Survey(cv=0),
        "usual": ssm.Survey("y", times=2001),
        "rough": ssm.Survey(sd=2),
        "later": ssm.Survey(times=[2002]),
        "study": ssm.Survey(parameter="drift", sd=0.5),
    }
    asked = {"horizon": 2, "inputs": weather(), "quantity": level}
    return ssm.removable_variance(drifting(), survey=surveys, key=0, **asked)


@pytest.mark.parametrize("steps", [1, 2])
def test_correlated_linear_sources_match_the_closed_form(removable, steps):
    # The level next year, in terms of the three and of one year's noise.
    shared = [1, 1, 1] @ COVARIANCE @ [1, steps, steps] + SIGMA**2 + RAIN**2 + HEAT**2
    exact = {
        "initial": explained(steps, [0, 1]),
        "initial[level]": explained(steps, [0]),
        "initial[slope]": explained(steps, [1]),
        "parameter": explained(steps, [2]),
        "parameter[drift]": explained(steps, [2]),
        "driver": steps * (RAIN**2 + HEAT**2),
        "driver[rain]": steps * RAIN**2,
        "driver[heat]": steps * HEAT**2,
        "survey[perfect]": explained(steps, [0]),
        "survey[usual]": explained(steps, [0], TAU**2),
        "survey[rough]": explained(steps, [0], 4),
        "survey[study]": explained(steps, [2], 0.25),
        "survey[later]": shared**2 / (variance(1) + TAU**2),
    }
    for name, value in exact.items():
        found, error = removable.loc[2001 + steps, name], removable.mcse.loc[2001 + steps, name]
        # One of several paired inputs is judged on members that were held out, of which few exist.
        assert abs(found - value / variance(steps)) <= 4 * error < 0.15, name


def test_what_nothing_reads_gets_zero(removable):
    assert (removable[["parameter[idle]", "driver[wind]"]] == 0).all(axis=None)


def test_the_result_is_a_plain_table_with_its_errors_beside_it(removable):
    assert list(removable)[:5] == [
        "initial",
        "parameter",
        "driver",
        "initial[level]",
        "initial[slope]",
    ]
    assert list(removable.index) == [2002, 2003]
    assert type(pd.concat([removable, removable.round(2)])) is pd.DataFrame
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(removable)).mcse, removable.mcse)


@pytest.mark.slow
def test_resampled_draws_are_not_mistaken_for_signal():
    fit, calm = (
        drifting(np.random.default_rng(2).integers(150, size=3000)),
        dict.fromkeys(weather(), 0),
    )
    found = ssm.removable_variance(fit, horizon=1, inputs=calm, quantity=level, draws=9000, key=0)
    assert found["parameter[idle]"].item() == found["driver"].item() == 0
    assert found.mcse["initial"].item() > 0.02, "the error is that of 150 draws"


@pytest.mark.slow
def test_shares_follow_the_law_of_total_variance(precision):
    inputs = weather() | {"se": TAU}
    shares = ssm.variance_shares(drifting(), horizon=2, inputs=inputs, stream="y", key=0)
    both, state, drift = (explained(2, known) for known in ([0, 1, 2], [0, 1], [2]))
    exact = {
        "initial": (state + both - drift) / 2,
        "parameter": (drift + both - state) / 2,
        "driver": 2 * (RAIN**2 + HEAT**2),
        "process": 2 * SIGMA**2,
        "observation": TAU**2,
    }
    assert list(shares) == list(exact)
    assert_near(shares, 2003, {name: x / (variance(2) + TAU**2) for name, x in exact.items()})
    np.testing.assert_allclose(shares.sum(axis=1), 1)


class Allee(ssm.Process):
    """It grows above a threshold, and collapses below it."""

    threshold: ssm.Scalar
    r: ssm.Scalar

    def initial(self, u):
        return dist.LogNormal(0.0, 1.0)

    def step(self, x, u):
        return dist.LogNormal(jnp.log(x) + jnp.where(x > self.threshold, self.r, -0.7), 0.1)


@pytest.mark.slow
def test_a_threshold_model_matches_nested_simulation():
    rng = np.random.default_rng(0)

    def drawn(*shape):
        x, threshold = rng.lognormal(0, 0.3, shape), rng.uniform(0.6, 1.2, shape)
        return {
            "initial": x,
            "parameter[threshold]": threshold,
            "parameter[r]": 0.5 * rng.beta(2, 4, shape),
        }

    def nested(*names):
        outer = {name: x for name, x in drawn(20_000, 1).items() if name in names}
        x, threshold, r = (drawn(20_000, 20) | outer).values()
        for _ in range(3):
            x = x * np.exp(np.where(x > threshold, r, -0.7) + rng.normal(0, 0.1, (20_000, 20)))
        return 1 - x.var(axis=1, ddof=1).mean() / x.var()

    (x, threshold, r), free = drawn(8000).values(), lambda: ssm.param(dist.HalfNormal())
    model = ssm.Model(Allee(free(), free()), {"y": cases.Noisy()})
    data = ssm.Data({"t": [0, 1], "y": [1.0, 1.0]}, "t")
    fit = ssm.Fit.from_draws(model, data, params={"threshold": threshold, "r": r}, final_state=x)
    exact = {name: nested(name) for name in drawn()}
    exact["parameter"] = nested("parameter[threshold]", "parameter[r]")
    assert_near(ssm.removable_variance(fit, horizon=3, key=0), 4, exact)
    process = 1 - nested(*drawn())
    assert_near(ssm.variance_shares(fit, horizon=3, key=0), 4, {"process": process, "driver": 0})


def herds(sites, spread=(0.1, 0.3)):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"herd": list("aabbb"), "year": [1, 2, 0, 1, 2], "count": 100})
    process = models.Exponential(r=ssm.param(dist.Normal(0, 1)), sigma=0.2)
    return ssm.Fit.from_draws(
        ssm.Model(process, {"count": models.Poisson()}, sites=sites),
        ssm.Data(table, time="year", site="herd"),
        params={"r": rng.normal(0, 0.15, (8000, 2) if sites else 8000)},
        final_state=rng.lognormal(5, spread, (8000, 2)),
    )


@pytest.mark.parametrize("sites", [None, "separate"])
@pytest.mark.slow
def test_sites_and_their_total_match_the_closed_form(sites):
    asked = {"horizon": 1, "quantity": jnp.log, "key": 0}
    survey = ssm.Survey(cv=0.3, sites=["b"])
    found = ssm.removable_variance(herds(sites), survey=survey, **asked)
    counted = 0.3**4 / (0.3**2 + np.log1p(0.3**2))
    for site, (state, rate, noise, seen) in {
        "a": (0.1**2, 0.15**2, 0.2**2, 0),
        "b": (0.3**2, 0.15**2, 0.2**2, counted),
        "total": (0.1**2 + 0.3**2, 0.15**2 * (2 if sites else 4), 2 * 0.2**2, counted),
    }.items():
        exact = {"initial[abundance]": state, "parameter[r]": rate, "survey": seen}
        assert_near(found, (site, 3), {k: x / (state + rate + noise) for k, x in exact.items()})
    shares = ssm.variance_shares(herds(sites), **asked)
    assert_near(shares, ("total", 3), {"process": noise / (state + rate + noise)})


@pytest.mark.slow
def test_heavy_tails_are_reported():
    with pytest.warns(ssm.ReliabilityWarning, match="extreme draws.*logarithm"):
        ssm.removable_variance(herds("separate", (0.1, 3)), horizon=1, draws=8000, key=0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cv": 0.1, "sd": 1}, "not both"),
        ({"cv": -1}, "from 0 up"),
        ({"times": []}, "at least one time"),
        ({"parameter": "r"}, "takes cv= or sd="),
        ({"parameter": "R", "sd": 1}, "Did you mean 'r'"),
        ({"stream": "counts"}, "Did you mean 'count'"),
        ({"times": 1}, "cannot be at year 1. It may be now, which is 2"),
        ({"sites": "c"}, "no herd 'c'"),
    ],
)
def test_a_survey_that_cannot_be_done_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        ssm.removable_variance(herds(None), horizon=1, survey=ssm.Survey(**options), key=0)


class Outlying(ssm.Observation):
    """One error in 1,000 has 30 times the usual sd."""

    def observe(self, x, u):
        shares = nd.Categorical(jnp.array([0.999, 0.001]))
        return nd.MixtureSameFamily(shares, nd.Normal(x * jnp.ones(2), jnp.array([1.0, 30.0])))


def test_outliers_of_the_observations_do_not_swamp_a_small_share_of_the_process():
    model = ssm.Model(cases.AR1(sigma=0.2), {"y": Outlying()})
    fit = ssm.Fit.from_draws(model, cases.series(y=[0.0]), final_state=np.zeros(100))
    found = ssm.variance_shares(fit, horizon=1, stream="y", key=0)
    share, error = found["process"].item(), found.mcse["process"].item()
    assert abs(share - 0.04 / (0.04 + 0.999 + 0.9)) < 4 * error < 0.06
