import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import colors, dates, pyplot
from matplotlib.text import Text

import ssm_jax as ssm
from ssm_jax import plot
from ssm_jax.checks.predictive import PredictiveCheck
from ssm_jax.checks.residual import Residuals
from ssm_jax.core.calendars import weeks
from ssm_jax.plot import partitions, style
from ssm_jax.plot.forecasts import fan_chart
from ssm_jax.plot.history import History
from tests.cases import AR1, Census, Noisy
from tests.plot import results
from tests.plot.results import ODD


@pytest.fixture
def ax():
    return style.figure(6, 4).subplots()


@pytest.fixture(scope="module")
def fit():
    return results.fit()


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def assert_shown_as_text(figure, text=ODD):
    """Broken maths would fail to draw; and what is drawn must be what was written."""
    figure.draw_without_rendering()
    drawn = [each._preprocess_math(each.get_text()) for each in figure.findobj(Text)]
    assert any(text in shown.replace("\n", " ") and not maths for shown, maths in drawn)


@pytest.mark.parametrize(
    ("first", "spread", "scale", "remark"),
    [(50, 0.1, "linear", None), (50, 1, "log", "log scale"), (0, 1, "linear", "band cut off")],
)
def test_a_wide_fan_does_not_flatten_the_data(ax, first, spread, scale, remark):
    data = pd.DataFrame({"n": [first, 100, 80]}, [2008, 2009, 2010])
    draws = 80 * np.random.default_rng(0).lognormal(0, [[spread], [2 * spread]], (2, 1000))
    fan_chart(History(pd.DataFrame(draws, [2011, 2012]), None, data, "n"), None, ax)
    assert ax.get_yscale() == scale and ax.get_ylabel() == (f"n\n({remark})" if remark else "n")
    low, high = ax.transLimits.transform(ax.transScale.transform([[0, first], [0, 100]]))[:, 1]
    assert 0 <= low < high - 0.05 < 1


def test_the_fan_holds_the_quantiles_the_past_and_the_data(fit, ax):
    draws = np.random.default_rng(0).lognormal(size=(1000, 3))
    held_out = pd.Series({2011: 2.0, 2012: np.nan, 2030: 9.0})
    drawn = lines(plot.forecast(results.forecast(draws), fit, held_out=held_out, ax=ax))
    np.testing.assert_allclose(drawn["forecast"].get_ydata()[1:], np.median(draws, axis=0))
    np.testing.assert_allclose(drawn["estimate, 95%"].get_ydata(), np.median(fit.states[0], 0))
    np.testing.assert_array_equal(drawn["data"].get_ydata(), fit.data[ODD])
    assert drawn["held out"].get_xydata().tolist() == [[2011, 2]]
    (band,) = (each for each in ax.collections if each.get_label() == "80%")
    x, y = band.get_paths()[0].vertices.T
    np.testing.assert_allclose(np.unique(y[x == 2013]), np.quantile(draws[:, 2], [0.1, 0.9]))
    assert_shown_as_text(ax.figure)


def test_data_are_drawn_only_on_their_own_scale():
    data = ssm.Data({"year": [2001, 2002], "count": [3, 4]}, time="year")
    states = np.random.default_rng(0).normal(1, 0.2, (50, 2))
    fit = results.with_states(ssm.Model(AR1(), {"count": Census()}), data, {}, states)
    for quantity, shown in ((None, False), (jnp.exp, True)):
        future = ssm.forecast(fit, horizon=1, quantity=quantity, draws=50, key=0)
        drawn = lines(plot.forecast(future, fit, ax=style.figure(6, 4).subplots()))
        assert ("data" in drawn) == shown
        past = np.median(np.exp(states) if shown else states, axis=0)
        np.testing.assert_allclose(drawn["estimate, 95%"].get_ydata(), past)


def test_a_total_is_drawn_only_where_every_site_has_a_value(ax):
    months = pd.to_datetime(["2020-01", "2020-02", "2020-03", "2020-02", "2020-03"])
    table = {"month": months, "park": list("aaabb"), "y": [1, 2, 3, np.nan, 20]}
    data, model = ssm.Data(table, time="month", site="park"), ssm.Model(AR1(), {"y": Noisy()})
    states = np.array([[1.0, 2, 3], [10, 20, 20]]) + np.linspace(-1, 1, 9)[:, None, None]
    fit = results.with_states(model, data, {}, states)
    future = ssm.forecast(fit, horizon=2, draws=9, key=0)
    drawn = lines(plot.forecast(future, fit, ax=ax))
    np.testing.assert_allclose(drawn["estimate, 95%"].get_ydata(), [12, 23])
    np.testing.assert_allclose(drawn["data"].get_ydata(), [23])
    assert_shown_as_text(ax.figure, "y, total")
    with pytest.raises(ValueError, match="no site 'c'"):
        plot.forecast(future, fit, site="c", ax=ax)


@settings(max_examples=8)
@given(st.lists(st.floats(-0.5, 0.5), min_size=5, max_size=5))
def test_the_stack_hides_and_cancels_nothing(interactions):
    names = ["a:b", "a:c", "b:c", "a:b:c", "b:a"]
    terms = {"a": 0.5, "b": 0.3, "c": 0.2, **dict(zip(names, interactions, strict=True))}
    ax = plot.partition(results.partition(terms, [2011]), ax=style.figure(6, 4).subplots())
    ends = [bar.get_y() + bar.get_height() for bar in ax.patches]
    assert max(ends) == pytest.approx(sum(v for v in terms.values() if v > 0), abs=0.0021)
    assert min(0, *ends) == pytest.approx(sum(v for v in terms.values() if v < 0), abs=0.0021)
    assert ax.get_ylim()[0] <= min(ends) and max(ends) <= ax.get_ylim()[1]
    assert [bool(bar.get_hatch()) for bar in ax.patches] == [n > 2 for n in range(len(ends))]


def test_the_sources_differ_in_grey():
    weights = [0.299, 0.587, 0.114]
    greys = [np.dot(colors.to_rgb(c), weights) for c in partitions._SOURCES.values()]
    assert np.diff(np.sort(greys)).min() > 0.12


@pytest.mark.parametrize("steps", [1, 60])
def test_an_overview_of_dates_needs_no_pyplot(steps):
    days, before = pd.date_range("2020-01-01", periods=steps), pyplot.get_fignums()
    draws = np.random.default_rng(0).normal(size=(50, steps))
    parts = results.partition({ODD: 1.2, "b": 0.1, "a:b": -0.3}, days)
    figure = plot.overview(results.forecast(draws, days), parts)
    assert_shown_as_text(figure)
    assert figure.axes[1].get_ylim()[0] < -0.3 and pyplot.get_fignums() == before


@pytest.mark.parametrize(
    "goal",
    [
        ssm.Goal(below=90),
        ssm.Goal(above=80, below=95, when=2012),
        ssm.Goal(below=110, when="throughout"),
        ssm.Goal(above=70, when="throughout"),
        ssm.Goal(below=70, when="ever"),
        ssm.Goal(above=100, when="ever", start=2012),
    ],
    ids=str,
)
def test_the_dark_area_is_the_probability(goal, ax):
    compared = results.scenarios(aim=goal)
    plot.scenarios(compared, "aim", ax=ax)
    steps = [patch.get_data() for patch in ax.patches]
    areas = np.array([(s.values - s.baseline) @ np.diff(s.edges) for s in steps]).reshape(2, 2)
    # The picture leaves out at most 1.2% of a density, in its tails.
    np.testing.assert_allclose(areas[:, 1] / areas[:, 0], compared.probabilities["aim"], atol=0.015)


def test_scenarios_without_a_goal_and_a_sweep(ax):
    assert_shown_as_text(plot.scenarios(results.scenarios(), ax=ax).figure)
    drawn = lines(plot.sweep(results.sweep(), ax=style.figure(6, 4).subplots()))
    assert drawn["least: 20"].get_xydata().tolist() == [[20, 0.93]]


def test_predictive_checks(fit):
    columns = pd.MultiIndex.from_product([[ODD], ["mean", "gap"]], names=["variable", "statistic"])
    spread = np.arange(100.0)
    observed = pd.DataFrame(np.c_[np.full(100, 89.5), spread], columns=columns)
    replicated = pd.DataFrame(np.c_[spread, spread + 1], columns=columns)
    shift = np.where(results.YEARS == 2000, 5, 0)
    replicates = {ODD: fit.data[ODD] + shift + np.linspace(-1, 1, 100)[:, None]}
    check = PredictiveCheck("", observed, replicated, replicates, fit.data, {})
    series, histogram, scatter = (figure := style.figure(12, 4)).subplots(1, 3)
    assert lines(plot.predictive(check, ax=series))["data outside"].get_xdata().tolist() == [2000]
    assert plot.predictive(check, "mean", ax=histogram).get_title("left") == "p = 0.10"
    assert "equal" in lines(plot.predictive(check, "gap", ax=scatter))
    assert_shown_as_text(figure)
    with pytest.raises(ValueError, match="Did you mean 'mean'"):
        plot.predictive(check, "maen", ax=scatter)


def test_autocorrelation(fit, ax):
    flips = np.tile((-1.0) ** np.arange(20), (5, 1))
    plot.autocorrelation(Residuals("process", {ODD: flips}, False, fit.data, {}), lags=2, ax=ax)
    np.testing.assert_allclose(lines(ax)["residuals, 95%"].get_ydata(), [-19 / 20, 18 / 20])
    assert_shown_as_text(ax.figure)


def test_backtest(fit, ax):
    drawn = lines(plot.backtest(results.backtest(fit), ax=ax))
    np.testing.assert_allclose(drawn["persistence, CRPS 0.400"].get_ydata(), fit.data[ODD][9:-1])
    assert_shown_as_text(ax.figure)
    with pytest.raises(ValueError, match="no horizon 3"):
        plot.backtest(results.backtest(fit), horizon=3, ax=ax)


def test_cloning(fit, ax):
    drawn = lines(plot.cloning(results.cloned(fit), ax=ax))
    np.testing.assert_allclose(drawn["as 1/K"].get_xydata().prod(axis=1), 1)
    assert_shown_as_text(ax.figure, f"_{ODD}")
    with pytest.raises(ssm.ModelError, match=r"ssm\.mle"):
        plot.cloning(fit, ax=ax)


def test_ess_on_a_new_pyplot_figure(fit):
    result = ssm.particle_filter(fit.model, fit.data, params={"a": 0.3}, num_particles=50, key=0)
    ax = plot.ess(result, fit.data)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[results.YEARS, result.ess])
    ax.figure.savefig(io.BytesIO())
    pyplot.close(ax.figure)
    with pytest.raises(ssm.DataError, match="data that were filtered"):
        plot.ess(result, fit.data.until(2000))


@pytest.mark.parametrize(
    ("value", "text"),
    [(4321.9, "4,320"), (999.7, "1,000"), (0.012345, "0.0123"), (0, "0"), (-2.5e15, "-2.5e+15")],
)
def test_numbers(value, text):
    assert style.number(value) == text


def test_a_week_is_labelled_on_the_day_that_stands_for_it():
    times, ax = pd.date_range("2025-10-27", periods=10, freq="7D"), style.figure(5, 3).subplots()
    ax.plot(times, range(10))
    with weeks.written_in("iso"):
        style.time_axis(ax, times)
    assert {dates.num2date(tick).weekday() for tick in ax.get_xticks()} == {0}
