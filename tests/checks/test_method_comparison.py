"""`ssm.compare_methods` and its plot, on estimators whose bias and variance are known."""

import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssm_jax as ssm
from ssm_jax.checks import method_comparison
from ssm_jax.plot import style
from tests import oracles
from tests.cases import series
from tests.filters.models import COUNTS, POISSON

REPLICATES = 403
KNOWN = {
    "skewed": jax.random.exponential,
    "shifted": lambda key: 1.5 + 2 * jax.random.normal(key),
    "in NumPy": lambda key: np.random.default_rng(jax.random.key_data(key).tolist()).normal(1, 3),
}


@pytest.fixture(scope="module")
def table():
    return ssm.compare_methods(KNOWN, exact=1.0, replicates=REPLICATES, key=0)


def test_bias_and_variance_are_the_known_ones_within_their_errors(table):
    variance, fourth = np.array([1, 4, 9]), np.array([9, 3 * 4**2, 3 * 9**2])
    assert (abs(table["bias"] - [0, 0.5, 0]) < 4 * table["bias_se"]).all()
    assert (abs(table["variance"] - variance) < 4 * table["variance_se"]).all()
    # An error is itself estimated: that of an exponential's variance, to about a quarter.
    np.testing.assert_allclose(table["bias_se"], np.sqrt(variance / REPLICATES), rtol=0.25)
    errors = np.sqrt((fourth - variance**2) / REPLICATES)
    np.testing.assert_allclose(np.log(table["variance_se"] / errors), 0, atol=0.8)
    assert table["batched"].tolist() == [True, True, False]


def test_compilation_is_timed_apart_and_each_replicate_runs_once(monkeypatch):
    clock, calls = [0.0], itertools.count()

    def method(_):
        clock[0] += 2 + 100 * (next(calls) < 2)  # The first call is the attempt to trace it.
        return clock[0]

    fake = types.SimpleNamespace(perf_counter=lambda: clock[0])
    monkeypatch.setattr(method_comparison, "time", fake)
    row = ssm.compare_methods({"stateful": method}, replicates=12, key=0).iloc[0]
    assert (row["seconds"], row["compile_seconds"]) == (2, 100)
    assert row["variance_x_seconds"] == pytest.approx(2 * np.var(2 * np.arange(12), ddof=1))


@pytest.mark.slow
def test_filters_are_unbiased_for_the_likelihood_by_quadrature():
    exact = oracles.poisson(COUNTS)[0]
    found = ssm.compare_methods(
        {"few": {"num_particles": 30}, "many": {"num_particles": 300, "resampler": "stratified"}},
        POISSON,
        series(y=COUNTS),
        quantity=lambda result: jnp.exp(result.log_likelihood - exact),
        exact=1.0,
        key=0,
    )
    assert (abs(found["bias"]) < 4 * found["bias_se"]).all()
    assert found.loc["few", "variance"] > 3 * found.loc["many", "variance"]


def test_several_numbers_against_a_reference_whose_error_counts():
    def pair(key, shift=0.0):
        return {"x": jax.random.normal(key, (2,)) + jnp.array([0.0, shift])}

    methods = {"plain": pair, "off": lambda key: pair(key, 3.0)}
    found = ssm.compare_methods(methods, reference="plain", key=1)
    off = found.loc["off"]
    assert off.index.tolist() == ["x[0]", "x[1]"] and found.loc["plain", "bias"].isna().all()
    assert (abs(off["bias"] - [0, 3]) < 4 * off["bias_se"]).all() and off["bias"].iloc[0] != 0
    np.testing.assert_allclose(off["bias_se"], np.sqrt(2 / 200), rtol=0.15)
    ax = ssm.plot.methods(found, "bias", variable="x[1]", ax=style.figure(6, 4).subplots())
    assert ax.containers[1][0].get_xdata() == [off["bias"].iloc[1]]


def test_estimates_that_are_not_finite_are_counted_and_warned_of():
    with pytest.warns(ssm.ReliabilityWarning, match="of the 200 estimates of 'log'"):
        found = ssm.compare_methods({"log": lambda key: jnp.log(jax.random.normal(key))}, key=0)
    assert abs(found["num_failed"].item() - 100) < 4 * np.sqrt(50)
    assert np.isfinite(found["variance"].item()) and "bias" not in found


@pytest.mark.parametrize(
    ("methods", "options", "message"),
    [
        ([{}], {}, "by name"),
        ({"a": {}}, {}, "give a model and data"),
        ({"a": "twisted"}, {}, "dict of options"),
        ({"a": {"particles": 5}}, {"model": POISSON, "data": series(y=[1])}, "'particles'"),
        ({"a": {}}, {"model": POISSON, "data": series(y=[-1])}, "'y' is -1"),
        (KNOWN, {"reference": "skewd"}, "Did you mean 'skewed'"),
        (KNOWN, {"reference": "skewed", "exact": 1}, "not both"),
        (KNOWN, {"replicates": 3}, "at least 10"),
        ({"a": lambda key: 1.0}, {"exact": [1, 2]}, "shaped like the estimates"),
        ({"a": lambda key: 1.0, "b": lambda key: np.ones(2)}, {}, "different things"),
    ],
)
def test_mistakes_are_named(methods, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ssm.compare_methods(methods, **{"replicates": 10, "key": 0} | options)


def test_the_plot_has_each_method_at_its_cost_and_variance(table):
    ax = ssm.plot.methods(table, ax=style.figure(6, 4).subplots())
    points = {each.get_label(): each[0].get_xydata()[0].tolist() for each in ax.containers}
    assert points == {name: [*row] for name, row in table[["seconds", "variance"]].iterrows()}
    with pytest.raises(ValueError, match="has no bias"):
        ssm.plot.methods(table.drop(columns="bias"), "bias")
