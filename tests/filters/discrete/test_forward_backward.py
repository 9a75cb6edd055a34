"""The forward filter against sums over every path, made by NumPy alone."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core.tracing.finite_states import finite_states, why_not_finite
from tests import cases


class Lagged(ssm.Process):
    """A chain of order 2, with a driver."""

    pull: ssm.Scalar

    def initial(self, u):
        return {"now": dist.Bernoulli(0.3), "before": 0}

    def step(self, x, u):
        logit = self.pull * (x["now"] + x["before"] - 1) + u["rain"]
        return {"now": dist.Bernoulli(logits=logit), "before": x["now"]}


class Counted(ssm.Observation):
    def observe(self, x, u):
        return dist.Poisson(1.0 + 3 * x["now"] + x["before"])


LAGGED = ssm.Model(Lagged(ssm.param(dist.Normal(0, 1))), {"y": Counted()})
RAIN = np.array([0.0, 0.5, -1.0, 0.2, 1.0])


def every_path(pull, y):
    now = np.array(list(itertools.product([0, 1], repeat=len(y))))
    before = np.pad(now[:, :-1], [(0, 0), (1, 0)])
    chance = special.expit(pull * (now + before - 1)[:, :-1] + RAIN[1 : len(y)])
    chance = np.pad(chance, [(0, 0), (1, 0)], constant_values=0.3)
    terms = stats.bernoulli.logpmf(now, chance)
    return now, (terms + np.nan_to_num(stats.poisson.logpmf(y, 1 + 3 * now + before))).sum(axis=1)


def two_sites(y):
    """The second has only the first three rows."""
    rows = np.r_[0:5, 0:3]
    frame = pd.DataFrame({"site": [0] * 5 + [1] * 3, "t": rows, "y": y[rows], "rain": RAIN[rows]})
    return ssm.Data(frame, "t", site="site")


@given(st.floats(-3, 3), st.lists(st.integers(0, 9) | st.just(np.nan), min_size=5, max_size=5))
def test_every_answer_is_that_of_enumeration(pull, y):
    y = np.array(y, float)
    found = jax.device_get(ssm.forward_filter(LAGGED, two_sites(y), params={"pull": pull}))
    for site, length in enumerate([5, 3]):
        for row in range(length):
            now, logs = every_path(pull, y[: row + 1])
            so_far = found.log_likelihood_increments[site, : row + 1].sum()
            assert so_far == pytest.approx(special.logsumexp(logs), abs=1e-9)
            filtered = found.filtered_probabilities[site, row] @ found.states["now"]
            assert filtered == pytest.approx(special.softmax(logs) @ now[:, -1], abs=1e-9)
        smoothed = found.smoothed_probabilities[site, :length] @ found.states["now"]
        np.testing.assert_allclose(smoothed, special.softmax(logs) @ now, atol=1e-9)
        best = (now == found.likeliest_path["now"][site, :length]).all(axis=1)
        assert logs[best] == pytest.approx(logs.max(), abs=1e-9)
    assert found.log_likelihood_increments[1, 3:] == pytest.approx(0, abs=1e-12)


@pytest.mark.slow
def test_smoothing_draws_whole_paths_by_their_probability():
    y, draws = np.array([2, np.nan, 3, 1, 4]), 20_000
    found = ssm.smooth(LAGGED, two_sites(y), params={"pull": 1.0}, draws=draws, key=0)
    found = jax.device_get(found)
    assert found.method == "exact"
    for site, length in enumerate([5, 3]):
        now, logs = every_path(1.0, y[:length])
        paths, mean = found.paths["now"][:, site, :length], special.softmax(logs) @ now
        counts = np.bincount(paths @ 2 ** np.arange(length)[::-1], minlength=len(now))
        assert stats.chisquare(counts, draws * special.softmax(logs)).pvalue > 1e-3
        np.testing.assert_array_equal(found.paths["before"][:, site, 1:length], paths[:, :-1])
        np.testing.assert_allclose(found.smoothed_mean["now"][site, :length], mean)
        np.testing.assert_allclose(found.smoothed_sd["now"][site, :length] ** 2, mean * (1 - mean))
    assert (found.paths["now"][:, 1, -1] == paths[:, -1]).all()


class Dying(ssm.Process):
    survival: ssm.Scalar

    def initial(self, u):
        return dist.DiscreteUniform(7, 9)

    def step(self, n, u):
        return dist.Binomial(n, self.survival ** (u.t / 2))


class Sign(ssm.Observation):
    """Nothing, tracks or a sighting; with no animals, two of the chances are exactly 0."""

    p: ssm.Scalar

    def observe(self, n, u):
        seen = self.p * n / 10
        return dist.Categorical(jnp.array([1 - seen, seen * self.p, seen * (1 - self.p)]))


@pytest.mark.slow
def test_gradients_pass_the_zeros_in_a_binomial_of_the_state():
    y, n = [1, 0, 2, 0], np.arange(10)

    def by_matrices(survival, p):
        chances = [1 - p * n / 10, p * p * n / 10, p * (1 - p) * n / 10]
        joint = (n >= 7) / 3 * chances[y[0]]
        for t, seen in enumerate(y[1:], 2):
            joint = joint @ stats.binom.pmf(n, n[:, None], survival ** (t / 2)) * chances[seen]
        return np.log(joint.sum())

    def ours(survival, p):
        model = ssm.Model(Dying(survival), {"y": Sign(p)})
        return ssm.forward_filter(model, cases.series(y=y)).log_likelihood

    value, slopes = jax.jit(jax.value_and_grad(ours, (0, 1)))(0.6, 0.7)
    assert value == pytest.approx(by_matrices(0.6, 0.7), abs=1e-9)
    for slope, step in zip(slopes, 1e-6 * np.eye(2), strict=True):
        rise = by_matrices(*np.add([0.6, 0.7], step)) - by_matrices(*np.add([0.6, 0.7], -step))
        assert slope == pytest.approx(rise / 2e-6, rel=1e-6)


def chain(step, initial=lambda: dist.Bernoulli(0.5), observation=None):
    methods = {"initial": lambda _, u: initial(), "step": lambda _, x, u: step(x, u)}
    return ssm.Model(type("Mine", (ssm.Process,), methods)(), {"y": observation or cases.Noisy()})


@pytest.mark.validate
def test_a_state_that_an_outlier_buried_comes_back(float32):
    model = chain(lambda x, u: dist.Bernoulli(0.1 + 0.9 * x), observation=cases.Noisy(0.05))
    y = np.array([0.0, 1, 0, 0, 0])
    paths = np.tri(6, 5, -1)[:, ::-1]
    prior = np.r_[0.5 * 0.9**4, 0.05 * 0.9 ** np.arange(3, -1, -1), 0.5]
    logs = np.log(prior) + stats.norm.logpdf(y, paths, 0.05).sum(axis=1)
    found = ssm.forward_filter(model, cases.series(y=y))
    assert found.log_likelihood == pytest.approx(special.logsumexp(logs), abs=1e-3)
    assert found.smoothed_probabilities[1, 0] == pytest.approx(1)


@pytest.mark.validate
def test_an_exact_stream_pins_the_state_and_impossible_data_are_named():
    model = chain(lambda x, u: dist.Bernoulli(0.8 * x), observation=ssm.Exact())
    found = ssm.forward_filter(model, cases.series(y=[1, np.nan, 0]))
    assert found.log_likelihood == pytest.approx(np.log(0.5 * (1 - 0.8**2)))
    with pytest.warns(ssm.ReliabilityWarning, match="impossible in every state at time 3"):
        assert ssm.forward_filter(model, cases.series(y=[1, 0, 1])).log_likelihood == -np.inf


@pytest.mark.slow
def test_chances_that_do_not_sum_to_one_are_refused():
    model = chain(lambda x, u: dist.Categorical(jnp.array([[0.5, 0.5], [2.0, 1.0]])[x]))
    with pytest.raises(ssm.ModelError, match=r"At time 2.*Mine\.step.*do not sum to 1"):
        ssm.smooth(model, cases.series(y=[0, 1]))


@pytest.mark.parametrize(
    ("step", "reason"),
    [
        (lambda x, u: dist.Poisson(1.0 + x), "Poisson"),
        (lambda x, u: dist.Binomial(u["n"], 0.5), "depend on a field or an input"),
        (lambda x, u: dist.Binomial(500, 0.5), "more than 128"),
        (lambda x, u: 2 * x + 1e3, "more than 128"),
        (lambda x, u: x / 2, "whole numbers"),
    ],
)
def test_a_state_that_is_not_finite_is_refused(step, reason):
    with pytest.raises(ssm.ModelError, match=reason):
        ssm.forward_filter(chain(step), cases.series(y=[0, 1], n=[2, 2]))


def test_a_vector_has_every_combination():
    def coins(*_):
        return dist.Bernoulli(jnp.full(3, 0.5))

    total = type("Total", (ssm.Observation,), {"observe": lambda _, x, u: dist.Poisson(x.sum())})
    model = chain(coins, coins, total())
    assert why_not_finite(model) is None
    np.testing.assert_array_equal(finite_states(model).values, list(np.ndindex(2, 2, 2)))
