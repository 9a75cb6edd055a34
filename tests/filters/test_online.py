"""`ssm.online_filter`, against the filters of the whole table and independent answers."""

import datetime
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core.arriving_rows import RowReader
from ssm_jax.core.problem import prepare
from tests import oracles
from tests.cases import AR1, Census, Noisy, series, written
from tests.core.sites import panels
from tests.filters import models
from tests.filters.models import COUNTS, GAUSSIAN, POISSON, Y, assert_mean

OPTIONS = {"num_particles": 64, "key": 3}
NAN = np.nan


class Seasonal(ssm.Process):
    def initial(self, u):
        return {"level": dist.Normal(u["first"], 0.5), "regime": dist.Bernoulli(0.5)}

    def step(self, x, u):
        pushed = u["rain"] - 0.5 * u.previous("rain") + 0.1 * jnp.sin(u.t + u["year"]) * u.dt
        level = dist.Normal(0.5 * x["level"] + 0.2 * x["regime"] + pushed, 0.4)
        return {"level": level, "regime": dist.Bernoulli(0.2 + 0.5 * x["regime"])}


class Counted(ssm.Observation):
    def observe(self, x, u):
        return dist.Poisson(jnp.exp(x["level"]))


class Surveyed(ssm.Observation):
    def observe(self, x, u):
        return dist.Normal(x["level"], u["se"])


SEASONAL = ssm.Model(Seasonal(), {"count": Counted(), "index": Surveyed()})
TABLE = pd.DataFrame(
    {
        "year": range(2000, 2007),
        "first": [1.0, *[NAN] * 6],
        "rain": [0.3, 0.1, 0.9, 0.4, 0.0, 0.6, 0.2],
        "count": [2, 0, NAN, 5, NAN, 1, 3],
        "index": [0.8, NAN, 1.4, 1.0, NAN, 0.2, NAN],
        "se": [0.5, NAN, 0.7, 0.3, NAN, 0.6, 0.4],
        "note": "checked",
    }
)
NEXT = {"year": 2002, "rain": 0.5}


def fed(online, rows):
    """The filter after each row."""
    return [online := online.update(row) for row in rows]


def assert_same(found, whole, first, rtol=1e-9):
    """Each of `found` has the whole filter's results at its row, from the row `first` on."""
    rows = np.arange(first, first + len(found)) if np.ndim(first) == 0 else first
    increments = [each.log_likelihood_increment for each in found]
    expected = np.asarray(whole.log_likelihood_increments)[rows]
    np.testing.assert_allclose(increments, expected, rtol, atol=rtol)
    np.testing.assert_allclose(found[-1].log_likelihood, whole.log_likelihood, rtol)
    means = jax.tree.map(lambda *each: np.stack(each), *(each.mean for each in found))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b[rows], rtol), means, whole.mean)


@pytest.fixture(scope="module")
def started():
    return ssm.online_filter(SEASONAL, ssm.Data(TABLE[:2], "year"), standard_error=True, **OPTIONS)


@pytest.fixture(scope="module")
def whole():
    return ssm.particle_filter(SEASONAL, ssm.Data(TABLE, "year"), **OPTIONS)


def test_it_is_the_whole_filter_in_constant_memory(started, whole):
    rows = [row.dropna().to_dict() for _, row in TABLE[2:].iterrows()]
    found = fed(started, rows)
    assert_same(found, whole, 2)
    np.testing.assert_allclose(found[-1].state.log_likelihood_se, whole.log_likelihood_se)
    assert jax.tree.map(np.shape, jax.tree.leaves(found[-1])) == jax.tree.map(
        np.shape, jax.tree.leaves(started)
    )


def test_text_cells_blanks_and_a_pickled_filter_serve(started, whole):
    rows = TABLE[2:].drop(columns="year").astype(object).fillna("").astype(str).to_dict("records")
    rows[0]["count"], rows[2]["index"] = None, pd.NA
    assert_same(fed(pickle.loads(pickle.dumps(started)), rows), whole, 2)


@pytest.mark.parametrize(
    ("change", "message", "column"),
    [
        ({"count": -1}, "'count' is -1 at year 2002, but its Poisson", "count"),
        ({"count": 2.5}, "'count' is 2.5 at year 2002", "count"),
        ({"index": np.inf, "se": 1}, "'index' is inf at year 2002", "index"),
        ({"count": "many"}, "'count' has 'many' at year 2002", "count"),
        ({"count": [1, 2]}, "'count' has 2 value", "count"),
        ({"cuont": 1}, "a column 'cuont'.*Did you mean 'count'", "cuont"),
        ({"rain": None}, "'rain' is blank at year 2002", "rain"),
        ({"index": 1.0}, "'se' is blank at year 2002", "se"),
        ({"index": 1.0, "se": -2}, "At year 2002, .* invalid scale -2", "se"),
        ({"year": 2001}, "2001 does not come after 2001", "year"),
        ({"year": 1990}, "1990 does not come after 2001", "year"),
        ({"year": 2002.5}, "2002.5 is no whole number of steps of 1 after 2001", "year"),
        ({"year": 20002}, "20002 lies 18,001 steps after 2001", "year"),
        ({"year": 2004}, "'rain' is blank at year 2002, which the table leaves out", "rain"),
        ({"year": None}, "has None, where a number is needed", "year"),
        ({"year": datetime.date(2002, 1, 1)}, "where a number is needed", "year"),
    ],
)
def test_a_bad_row_is_refused_and_the_filter_goes_on(started, change, message, column):
    before = started.update(NEXT).mean["level"]
    with pytest.raises(ssm.DataError, match=message) as caught:
        started.update(NEXT | change)
    assert caught.value.column == column
    assert started.update(NEXT).mean["level"] == before


@given(
    st.fixed_dictionaries(
        dict.fromkeys(["rain", "count", "index", "se"], st.sampled_from([NAN, 1, 1, 2, 0, 0.5, -1]))
    )
)
def test_a_row_is_refused_just_when_the_table_is(started, row):
    def verdict(call):
        try:
            call()
        except ssm.DataError as error:
            return str(error)

    data = ssm.Data(pd.concat([TABLE[:2], pd.DataFrame([NEXT | row])]), "year")
    expected = verdict(lambda: ssm.filters.rows_of(SEASONAL, data))
    assert verdict(lambda: started.update(NEXT | row)) == expected


@pytest.mark.slow
def test_it_works_under_a_scan_and_then_goes_on_outside(started, whole):
    def take_in(online, row):
        return (online := online.update(row)), online.mean["level"]

    rows = {name: TABLE[name].to_numpy()[2:6] for name in ["rain", "count", "index", "se"]}
    online, levels = jax.jit(lambda online: jax.lax.scan(take_in, online, rows))(started)
    np.testing.assert_allclose(levels, whole.mean["level"][2:6])
    assert_same([online.update(TABLE.iloc[6])], whole, 6)
    at = jax.jit(jax.vmap(lambda year: started.update(NEXT | {"year": year}).log_likelihood))
    found = at(np.array([2002, 2001, 2003]))
    np.testing.assert_allclose(found, [started.update(NEXT).log_likelihood, NAN, NAN])


@pytest.mark.slow
def test_a_forecast_goes_on_from_it(started, whole):
    online = fed(started, TABLE[2:].to_dict("records"))[-1]
    asked = {"horizon": 2, "inputs": {"rain": 0.1}, "key": 0}
    ours = ssm.forecast_draws(online.model, online.data, online.state, **asked)
    theirs = ssm.forecast_draws(SEASONAL, ssm.Data(TABLE, "year"), whole, **asked)
    jax.tree.map(np.testing.assert_allclose, ours, theirs)


CALENDARS = {
    "days as text": pd.date_range("2024-02-27", periods=8).strftime("%Y-%m-%d"),
    "months": pd.date_range("2023-10-31", periods=8, freq="ME"),
    "periods": pd.period_range("2023Q3", periods=8, freq="Q"),
    "coded months": pd.date_range("2023-11", periods=8, freq="MS").strftime("%Y%m").astype(int),
    "hours as clocks change": pd.date_range("2024-03-30 22:00", periods=8, freq="h", tz="CET"),
    "days as clocks change": pd.date_range("2024-03-27", periods=8, freq="D", tz="CET"),
    "tenths": 0.1 * np.arange(8),
}


@pytest.mark.parametrize("times", CALENDARS.values(), ids=CALENDARS)
def test_a_skipped_time_is_a_blank_row_on_any_calendar(times):
    online = ssm.online_filter(
        GAUSSIAN, ssm.Data({"t": times[:3], "y": Y[:3]}, "t"), method="kalman"
    )
    rows = [{"t": times[4], "y": Y[4]}, {"y": Y[5]}, {"t": times[6], "y": Y[6]}]
    online = fed(online, rows)[-1]
    log_likelihood, means, sds = oracles.gaussian(Y[:7])
    found = online.log_likelihood, online.mean, online.sd
    np.testing.assert_allclose(found, (log_likelihood, means[-1], sds[-1]))
    with pytest.raises(ssm.DataError, match="does not come after"):
        online.update({"t": times[6]})


@pytest.mark.slow
def test_the_kalman_filter_has_the_answers_of_statsmodels(precision):
    table, exact = pd.DataFrame(models.lagged_table()), models.lagged_by_statsmodels()
    online = ssm.online_filter(models.LAGGED, series(**table[:1]), method="kalman")
    found = fed(online, table[1:].to_dict("records"))
    close = {"rtol": 1e-9 if precision == "float64" else 1e-4}
    np.testing.assert_allclose(found[-1].log_likelihood, exact.llf, **close)
    np.testing.assert_allclose([x.mean["now"] for x in found], exact.filtered_state[0, 1:], **close)
    variances = exact.filtered_state_cov[0, 0, 1:]
    np.testing.assert_allclose([x.sd["now"] ** 2 for x in found], variances, **close)


@pytest.mark.validate
def test_it_can_start_under_a_transformation_and_has_the_score_of_quadrature():
    def log_likelihood(c, key):
        model = ssm.Model(AR1(c=c), {"y": Census()})
        online = ssm.online_filter(model, series(y=COUNTS[:2]), num_particles=2000, key=key)
        online = jax.lax.scan(lambda old, y: (old.update({"y": y}), None), online, COUNTS[2:])[0]
        return online.log_likelihood

    each = jax.jit(jax.vmap(jax.value_and_grad(log_likelihood), (None, 0)))
    values, slopes = each(0.7, jnp.arange(50))
    assert_mean(np.exp(values - oracles.poisson(COUNTS)[0]), 1)
    ends = [oracles.poisson(COUNTS, c=c)[0] for c in (0.6999, 0.7001)]
    assert_mean(slopes, np.diff(ends) / 2e-4)


class Wandering(ssm.Process):
    fixed_step = False
    weather: ssm.Covariates

    def initial(self, u):
        return dist.Normal(jnp.zeros(2), 1.0)

    def step(self, x, u):
        return dist.Normal(x + (u["heat"] - u.previous("heat")) + u["cull"], jnp.sqrt(u.dt))

    def blank_inputs(self):
        return {"cull": -0.5}


@pytest.mark.validate
@pytest.mark.parametrize(
    "options",
    [
        {"proposal": "auto", "look_ahead": "auto"},
        {"jitter": 0.2, "resampler": "stratified"},
        {"qmc": True},
    ],
)
def test_uneven_times_covariates_a_vector_and_the_filters_options(options):
    weather = ssm.Covariates({"time": [0, 2, 9], "heat": [1.0, 3.0, 0.0]}, "time")
    model = ssm.Model(Wandering(weather), {"y": Noisy()})
    t, y, cull = np.array([0.0, 0.37, 2.9, 3.0]), Y.reshape(4, 2), np.array([0, 1, NAN, 0.3])

    def table(rows):
        return ssm.Data.from_arrays({"y": y[:rows], "cull": cull[:rows]}, t[:rows])

    online = ssm.online_filter(model, table(1), **OPTIONS, **options)
    found = fed(online, [{"time": t[n], "y": y[n], "cull": cull[n]} for n in (1, 2, 3)])
    assert_same(found, ssm.particle_filter(model, table(4), **OPTIONS, **options), 1)
    with pytest.raises(ssm.DataError, match="'heat' runs from 0 to 9, but is needed at 10"):
        online.update({"time": 10})
    with pytest.raises(ssm.DataError, match=r"'y' has the shape \(3,\) at time 1"):
        online.update({"time": 1, "y": [1, 2, 3]})


@pytest.mark.validate
@pytest.mark.parametrize("method", ["particle", "kalman"])
def test_sites_take_rows_together_or_each_in_its_own_time(method):
    model = ssm.Model(AR1(a=ssm.param(dist.Normal()), c=0.9), {"y": Noisy()}, sites="separate")
    frame = panels.table().to_frame()
    options = {"params": {"a": np.array([0.0, 0.3, -0.2])}, "key": 3}
    options |= {"num_particles": 64, "ess_threshold": 1} if method == "particle" else {}
    run = ssm.particle_filter if method == "particle" else ssm.kalman_filter
    whole = run(model, data := panels.table(), **options)
    first = ssm.Data(frame[frame["year"] <= 2001], "year", site="site")
    online = ssm.online_filter(model, first, method=method, **options)
    rows = frame[frame["year"] > 2001].to_dict("records")
    one_by_one = fed(online, rows)[-1]
    together = fed(online, [{"y": {"c": 0.3, "a": -0.4}}, {"year": 2003, "y": panels.Y[:, 3]}])[-1]
    last = whole.mean[np.arange(3), np.array(data.lengths) - 1]
    np.testing.assert_allclose(one_by_one.mean, last)
    np.testing.assert_allclose(together.mean[:2], last[:2])
    np.testing.assert_allclose(
        [x.log_likelihood for x in (one_by_one, together)], whole.log_likelihood
    )
    assert one_by_one.data.to_frame()["year"].tolist() == [2003, 2003, 2001]
    for row, message in [
        ({"site": "a", "y": np.inf}, r"'y' is inf at year 2002 \(site a\)"),
        ({"site": "z"}, "no site 'z'"),
        ({"y": 1.0}, "one for each of the 3 sites"),
        ({"site": "b", "year": 2001}, "the last row of site b"),
    ]:
        with pytest.raises(ssm.DataError, match=message):
            online.update(row)


@pytest.mark.validate
@pytest.mark.parametrize("blocks", [None, 2])
def test_linked_sites_move_together(blocks):
    model = ssm.Model(panels.GoodYearsAndDispersal(), {"y": panels.Seen()})
    whole = ssm.particle_filter(model, panels.table(), blocks=blocks, **OPTIONS)
    online = ssm.online_filter(model, panels.table(panels.Y[:, :2]), blocks=blocks, **OPTIONS)
    found = fed(online, [{"y": y} for y in panels.Y.T[2:]])[-1]
    np.testing.assert_allclose(found.mean, whole.mean[:, -1])
    np.testing.assert_allclose(found.log_likelihood, whole.log_likelihood)
    np.testing.assert_allclose(found.state.log_likelihood, whole.state.log_likelihood)
    with pytest.raises(ssm.DataError, match="must hold them all"):
        online.update({"site": "a", "y": 1.0})


@pytest.mark.validate
def test_a_diffuse_start_is_integrated_out():
    data = ssm.Data(frame := ssm.datasets.nile()[:12], "year")
    model = written(stream="flow", tau=120.0, initial=lambda self, u: dist.Diffuse())
    model = eqx.tree_at(lambda m: (m.process.c, m.process.sigma), model, (1.0, 40.0))
    online = ssm.online_filter(model, data.until(1872), method="kalman")
    assert_same(fed(online, frame[2:].to_dict("records")), ssm.kalman_filter(model, data), 2)
    with pytest.raises(ssm.ModelError, match="looks at later rows"):
        ssm.online_filter(model, data, key=0)


@pytest.mark.validate
def test_a_changed_variable_reaches_a_new_filter_and_no_running_one():
    drift = [0.0]
    model = written(step=lambda self, x, u: dist.Normal(x + drift[0], 0.5))

    def start():
        return ssm.online_filter(model, series(y=[1.0]), method="kalman")

    old, drift[0] = start(), 5.0
    np.testing.assert_allclose([x.update({}).mean for x in (old, start())], [1.0, 6.0])
    drift[0] = 0.0
    np.testing.assert_allclose(start().update({}).mean, 1.0)


@pytest.mark.validate
def test_an_index_that_a_row_takes_out_of_range_is_refused():
    def step(self, x, u):
        return dist.Normal(x + jnp.arange(4.0)[u["quarter"].astype(int)], 0.5)

    online = ssm.online_filter(written(step=step), series(y=[1.0], quarter=[0]), **OPTIONS)
    with pytest.raises(ssm.ModelError, match=r"At time 3, Mine takes element \[4\]"):
        online.update({"quarter": 3}).update({"quarter": 4})


@pytest.mark.validate
def test_impossible_data_and_a_collapse_are_warned_of():
    model = written(lambda self, x, u: dist.Uniform(x - 20, x + 20), tau=0.01)
    model = ssm.Model(AR1(), {"y": model.observations["y"], "z": Noisy(0.01)})
    online = ssm.online_filter(model, series(y=[1.0], z=[NAN]), num_particles=100, key=0)
    with pytest.warns(ssm.ReliabilityWarning, match="impossible at time 2, where 'y' is 50"):
        assert online.update({"y": 50}).log_likelihood == -np.inf
    with pytest.warns(ssm.ReliabilityWarning, match="all the weight at time 2, where 'z' is 9"):
        online.update({"z": 9})


class Clock(AR1):
    fixed_step = False

    def step(self, x, u):
        return dist.Normal(u.t % 1, 0.5)


@pytest.mark.validate
def test_it_moves_to_float64_when_float32_would_spoil_the_time(float32):
    online = ssm.online_filter(ssm.Model(Clock(), {"y": Noisy()}), series(y=[1.0]), method="kalman")
    online = online.update({"time": 2.0**30})
    assert online.mean.dtype == np.float32
    online = pickle.loads(pickle.dumps(online.update({"time": 2.0**30 + 0.25})))
    assert online.update({"time": 2.0**30 + 0.3}).mean == pytest.approx(0.3, abs=1e-6)
    ahead = ssm.forecast_draws(online.model, online.data, 1.0, horizon=1, key=0)
    assert ahead.draws.dtype == np.float64
    with pytest.raises(ssm.DataError, match="works in float64"):
        jax.jit(lambda: online.update({"time": 2.0**31}))()


@pytest.mark.validate
def test_large_times_survive_a_float32_jit(float32):
    data = ssm.Data({"t": 1.7e9 + np.arange(3), "y": Y[:3]}, "t")
    online = ssm.online_filter(GAUSSIAN, data, method="kalman")
    online = jax.jit(lambda old: old.update({}).update({"y": Y[4]}))(online)
    found = online.update({"t": 1.7e9 + 5, "y": Y[5]}).log_likelihood
    np.testing.assert_allclose(found, oracles.gaussian(Y[:6])[0], rtol=1e-5)


def test_a_blank_that_the_next_step_would_read_is_refused_at_once():
    model = written(step=lambda self, x, u: dist.Normal(x + u.previous("rain"), 0.5))
    with pytest.raises(ssm.DataError, match=r"blank at time 2\. The step into the next row"):
        ssm.online_filter(model, series(y=[1, 2], rain=[0, NAN]), key=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "kalmann"}, "Did you mean 'kalman'"),
        ({"particles": 5, "key": 0}, "Did you mean 'num_particles'"),
        ({}, "pass key="),
        ({"proposal": "twisted", "key": 0}, "looks at later rows"),
        ({"method": "kalman", "num_particles": 5}, "no option 'num_particles'"),
        ({"method": "kalman"}, "only for a linear Gaussian model"),
    ],
)
def test_a_start_that_cannot_serve_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ssm.online_filter(POISSON, series(y=[1]), **options)


def test_one_first_row_shows_no_step_so_a_gap_after_it_is_warned_of():
    reader, last = RowReader.after(prepare(GAUSSIAN, ssm.Data({"t": [5], "y": [1.0]}, "t")))
    with pytest.warns(ssm.DataWarning, match="follows 4 blank row"):
        assert len(list(reader.read({"t": 10}, last))) == 5


def test_under_jit_a_model_that_reads_the_length_of_a_month_is_refused():
    model = written(step=lambda self, x, u: dist.Normal(x, u.dt))
    reader, last = RowReader.after(
        prepare(model, ssm.Data({"t": CALENDARS["months"], "y": Y}, "t"))
    )
    with pytest.raises(ssm.DataError, match="calendar of uneven steps"):
        reader.read_traced({"y": 1.0}, last)
