"""Bad values and broken models: each gets the right answer, or one message in the user's terms."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.core import data as tables
from ssm_jax.core import dynamics
from ssm_jax.core.problem import prepare
from tests import cases
from tests.outside import assert_agrees

DATA = cases.series(y=[1, 2, 3], rain=[5, 1, 1])


def written(observation=None, **methods):
    return ssm.Model(type("Mine", (cases.AR1,), methods)(), {"y": observation or cases.Noisy()})


def with_fields(**fields):
    return ssm.Model(cases.AR1(**fields), {"y": cases.Noisy()})


def pair(self, u):
    return dist.Normal(jnp.zeros(2), 1)


@pytest.mark.filterwarnings("ignore:.*requires ndarray or scalar")
@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"step": lambda self, x, u: x + np.random.normal()}, "Mine.step draws from"),
        ({"initial": lambda self, u: random.random()}, "Mine.initial draws from"),
        ({"step": lambda self, x, u: x + u.rain}, r'line \d+ .*u\.rain.*u\["name"\]'),
        ({"step": lambda self, x: x}, r"step\(self, x, u\)"),
        ({"step": lambda self, x, u: x + dist.Normal()}, "inside a distribution"),
        ({"step": lambda self, x, u: stats.norm(0, 1)}, "ssm_jax.dist"),
        ({"quantity": lambda self, x: max(x, 0)}, "Mine.quantity.*jnp.maximum"),
        ({"initial": lambda self, u: {"n": 1.0}, "step": lambda self, x, u: x}, r"x\['n'\]"),
        ({"initial": pair, "step": lambda self, x, u: x + jnp.ones(3)}, r"Mine.step.*\(2,\), \(3,"),
    ],
)
def test_a_slip_in_a_method_is_named(methods, message):
    with pytest.raises(ssm.ModelError, match=message):
        prepare(written(**methods), DATA)


def test_an_index_past_the_end_is_refused_and_one_within_is_not():
    def taking(index):
        step = {"initial": pair, "step": lambda self, x, u: x + x[index]}
        return written(models.Normal(1.0, of=0), **step)

    for index in (-2, -1, 0, 1):
        prepare(taking(index), DATA)
    for index in (-3, 2):
        with pytest.raises(ssm.ModelError, match=rf"element \[{index}\].*the last is \[1\]"):
            prepare(taking(index), DATA)


def test_a_step_may_assign_to_its_dict():
    def step(self, x, u):
        x["n"] = dist.Normal(2 * x["n"], 1.0)
        return x

    model = written(models.Normal(1.0, of="n"), initial=lambda self, u: {"n": 1.0}, step=step)
    row, before = jax.tree.map(lambda x: x[1], prepare(model, DATA).rows), {"n": 3.0}
    density = dynamics.transition_log_density(model, before, {"n": 5.0}, row)
    assert density == pytest.approx(stats.norm.logpdf(5, 6)) and before == {"n": 3.0}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"a": np.nan}, "field a of AR1 is NaN"),
        ({"a": None}, "field a is None"),
        ({"a": "0.3"}, "field a is the text '0.3'"),
        ({"sigma": dist.HalfNormal()}, r"field sigma holds a prior.*ssm.param"),
        ({"sigma": ssm.param(dist.Normal(1, 1))}, "'sigma' is the scale.*HalfNormal"),
        ({"sigma": ssm.param(dist.Uniform(-1, 5))}, "'sigma' is the scale.*HalfNormal"),
    ],
)
def test_a_slip_in_a_field_is_named(fields, message):
    with pytest.raises(ssm.ModelError, match=message):
        prepare(with_fields(**fields), DATA)


def test_a_normal_prior_far_above_zero_may_be_that_of_an_sd():
    prepare(with_fields(sigma=ssm.param(dist.Normal(1, 0.1)), a=ssm.param(dist.Normal())), DATA)


@pytest.mark.parametrize(
    ("prior", "init", "message"),
    [
        (dist.Uniform(5, 1), None, "from 5 to 1"),
        (dist.HalfNormal(), -1, "init=-1 is not inside"),
        (dist.HalfNormal(), [1, 2], r"shape \(2,\)"),
    ],
)
def test_a_slip_in_a_prior_is_named(prior, init, message):
    with pytest.raises(ssm.ModelError, match=message):
        ssm.param(prior, init=init)


@pytest.mark.parametrize("call", [ssm.particle_filter, ssm.simulate])
def test_a_negative_sd_is_refused_wherever_it_is_given(call):
    estimated = with_fields(sigma=ssm.param(dist.HalfNormal()))
    for model, params, message in [
        (estimated, {"sigma": -1}, "'sigma' is -1"),
        (estimated, {"sigma": np.nan}, "'sigma' is NaN"),
        (with_fields(sigma=-1), None, "step gets the invalid scale -1"),
        (written(cases.Noisy(-2)), None, "stream 'y' gets the invalid scale -2"),
    ]:
        with pytest.raises(ssm.ModelError, match=message):
            call(model, DATA, params=params, key=0)


@pytest.mark.parametrize(
    ("parts", "y", "message"),
    [
        (lambda: (models.Gompertz(), models.Normal()), [-1, -2, 0], "logarithms"),
        (lambda: (models.Gompertz(), models.Poisson()), [np.nan] * 3, "nothing to fit"),
        (lambda: (models.Ricker(drivers=["rain"]), models.Poisson()), [1, 2, 3], "1 at every step"),
        (lambda: (models.Ricker(), models.NegativeBinomial(0)), [1, 2, 3], "concentration 0"),
        (lambda: (models.Ricker(), models.Normal(-1, sd_column="rain")), [1, 2, 3], "is an sd"),
    ],
)
def test_ready_made_models_refuse_what_they_cannot_mean(parts, y, message):
    with pytest.raises((ssm.DataError, ssm.ModelError), match=message):
        process, observation = parts()
        ssm.fit(ssm.Model(process, {"y": observation}), cases.series(y=y, rain=[5, 1, 1]), key=0)


@pytest.mark.validate
@pytest.mark.parametrize("method", ["hmc", "pmmh"])
def test_a_single_row_updates_the_state_and_leaves_the_steps_prior(method):
    fit = ssm.fit(with_fields(a=ssm.param(dist.Normal(2, 3))), cases.series(y=[2]), method, key=0)
    precision = 1 / 0.8**2 + 1 / 0.6**2
    exact = {"a": (2, 3), "x": ((1 / 0.8**2 + 2 / 0.6**2) / precision, precision**-0.5)}
    assert_agrees(fit.params | {"x": fit.final_state}, pd.DataFrame(exact, ["mean", "sd"]).T)


def test_dates_about_a_month_apart_are_not_taken_for_a_daily_series():
    table = {"date": ["2020-01-14", "2020-02-16", "2020-03-15", "2020-05-12"], "y": 1}
    with pytest.raises(ssm.DataError, match=r"28 to 58 days apart.*only the month"):
        prepare(written(), ssm.Data(table, "date"))
    assert len(prepare(written(), ssm.Data(table, "date", step=1)).data) == 120


def test_a_time_far_from_the_rest_warns_until_the_step_is_given():
    table = {"year": [2000, 2001, 2002, 2203], "y": 1}
    with pytest.warns(ssm.DataWarning, match="2203 lies 201 steps from 2002"):
        ssm.Data(table, "year")
    assert len(ssm.Data(table, "year", step=1)) == 204


def test_a_grid_too_large_is_refused_before_it_is_made(monkeypatch):
    monkeypatch.setattr(tables.Data, "_grid", lambda *_: pytest.fail("it was made"))
    table = {"t": [0, 9e6] * 200, "site": np.repeat(np.arange(200), 2), "y": 1}
    with pytest.raises(ssm.DataError, match="9,000,001 rows for each of 200 site"):
        ssm.Data(table, "t", site="site", step=1)
    with pytest.raises(ssm.DataError, match="mistyped"):
        ssm.Data({"t": [1, 2000]}, "t", step=1e-9)


def test_until_keeps_a_monthly_step_and_takes_only_a_date():
    data = ssm.Data({"month": ["2020-01", "2020-03", "2020-04"], "y": 1}, "month")
    assert data.until("2020-03").times.month.tolist() == [1, 2, 3]
    for time in (2020, "soon"):
        with pytest.raises(ssm.DataError, match="such as 2020-04-01"):
            data.until(time)


def test_a_path_is_not_a_table():
    with pytest.raises(ssm.DataError, match="read_table"):
        ssm.Data("bison.csv", "year")


def test_a_filter_with_no_observations_has_a_likelihood_of_one():
    result = ssm.particle_filter(written(), cases.series(y=[np.nan] * 3), key=0)
    assert result.log_likelihood == pytest.approx(0, abs=1e-12)
