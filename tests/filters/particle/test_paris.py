"""Smoothed sums and the score, against quadrature and the joint normal law of all the rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.filters import Bootstrap, Guided, Paris, ParticleFilter, rows_of, sqmc
from tests import oracles
from tests.cases import AR1, Census, Noisy, gaussian_series, series
from tests.filters import models
from tests.filters.models import COUNTS, GAUSSIAN, Y, assert_mean
from tests.scale import programs


def moments(previous, x, u):
    return jnp.stack([x, x**2])


def exact_moments(solved):
    _, mean, sd = solved
    return np.array([mean.sum(), (mean**2 + sd**2).sum()])


def slopes(function, **at):
    def slope(name):
        return function(**at | {name: at[name] + 1e-5}) - function(**at | {name: at[name] - 1e-5})

    return {name: slope(name) / 2e-5 for name in at}


def replicated(model, data, function, count=100, **options):
    run = jax.vmap(lambda key: ssm.smoothed_sum(model, data, function, key=key, **options))
    return jax.device_get(run(np.arange(count)))


def free(**options):
    return ssm.param(dist.HalfNormal(), **options)


@pytest.mark.parametrize(
    ("make", "num_parents"),
    [
        (lambda model: ParticleFilter(Bootstrap(model), 10), 2),
        pytest.param(
            lambda model: ParticleFilter(Guided(model, "auto", "auto"), 10),
            4,
            marks=pytest.mark.validate,
        ),
        pytest.param(lambda model: sqmc(Bootstrap(model), 10), 2, marks=pytest.mark.validate),
    ],
    ids=["bootstrap", "auxiliary", "sqmc"],
)
def test_weighted_by_the_likelihood_it_is_unbiased_with_few_particles(make, num_parents):
    model, rows = rows_of(models.POISSON, series(y=COUNTS))

    def run(key):
        state = Paris(make(model), moments, num_parents).run(key, rows)[0]
        return state.filter.log_likelihood, state.estimate

    log_likelihoods, sums = jax.jit(jax.vmap(run))(np.arange(20_000))
    exact = oracles.poisson(COUNTS)
    assert_mean(np.exp(log_likelihoods - exact[0])[:, None] * (sums - exact_moments(exact)), 0)


def test_the_score_of_counts():
    model, params = (
        ssm.Model(AR1(c=free(), sigma=free()), {"y": Census()}),
        {"c": 0.7, "sigma": 0.5},
    )
    found = replicated(model, series(y=COUNTS), "score", 30, params=params, num_particles=3000)
    for name, exact in slopes(lambda **at: oracles.poisson(COUNTS, **at)[0], **params).items():
        assert_mean(found[name], exact)


@pytest.mark.validate
def test_over_a_long_series_it_is_far_steadier_than_the_ancestors(optimised):
    y = gaussian_series(500)
    paris, plain = (
        replicated(GAUSSIAN, series(y=y), moments, 60, num_particles=200, num_parents=count)
        for count in (2, 1)
    )
    # Each variance has an error of 18%.
    assert (5 * paris.var(axis=0) < plain.var(axis=0)).all()
    np.testing.assert_allclose(paris.mean(axis=0), exact_moments(oracles.gaussian(y)), rtol=0.01)


@pytest.mark.slow
def test_rows_may_come_one_at_a_time_and_the_program_suits_a_gpu(float32):
    model, rows = rows_of(GAUSSIAN, series(y=Y))
    smoother = Paris(ParticleFilter(Bootstrap(model), 300), moments, 3)
    step = jax.jit(lambda state, row: smoother.step(0, state, row)[0])
    first, *later = (jax.tree.map(lambda x, n=n: x[n], rows) for n in range(8))
    state = jax.jit(lambda row: smoother.init(0, row)[0])(first)
    for row in later:
        state = step(state, row)
    whole = jax.jit(lambda rows: smoother.run(0, rows)[0].estimate)
    np.testing.assert_allclose(state.estimate, whole(rows), rtol=1e-4)
    with programs.as_on_a_gpu():
        assert not programs.faults(whole.trace(rows).jaxpr, (300,))


@pytest.mark.slow
def test_sites_of_unequal_lengths_with_own_and_shared_parameters():
    frame = pd.DataFrame({"t": [*range(8), 2, 3, 4], "site": [*"aaaaaaaabbb"], "y": [*Y, *Y[:3]]})
    model = ssm.Model(AR1(a=free(sites="separate")), {"y": Noisy(free())})
    given = model, ssm.Data(frame, "t", site="site")
    params = {"a": np.array([0.3, 0.1]), "tau": 0.6}

    def exact(a, b, tau):
        return oracles.gaussian(Y, a, tau=tau)[0] + oracles.gaussian(Y[:3], b, tau=tau)[0]

    score, expected = (
        replicated(*given, "score", params=params),
        slopes(exact, a=0.3, b=0.1, tau=0.6),
    )
    assert_mean(score["a"], [expected["a"], expected["b"]])
    assert_mean(score["tau"], expected["tau"])
    sums = replicated(*given, moments, params=params)
    assert_mean(sums[:, 1], exact_moments(oracles.gaussian(Y[:3], 0.1)))


@pytest.mark.validate
def test_a_deterministic_part_is_given_no_other_parent():
    def term(previous, x, u):
        return x["now"], 0.0 if previous is None else (x["past"] - previous["now"]) ** 2

    total, gaps = replicated(models.LAGGED, models.LAGGED_DATA, term, num_particles=3000)
    assert_mean(total, models.lagged_by_statsmodels().smoothed_state[0].sum())
    assert gaps.max() < 1e-20


@pytest.mark.validate
def test_a_simulator():
    found = replicated(ssm.Model(models.Simulated(), {"y": Noisy()}), series(y=Y), moments)
    assert_mean(found, exact_moments(oracles.gaussian(Y)))


class FromKnown(ssm.Process):
    """A walk from a start that is a parameter, beside unseen noise whose width is another."""

    start: ssm.Scalar
    width: ssm.Scalar

    def initial(self, u):
        return {"x": self.start, "noise": dist.Uniform(0.0, self.width)}

    def step(self, x, u):
        return {"x": dist.Normal(x["x"], 1.0), "noise": dist.Uniform(0.0, 1.0)}


class OfX(ssm.Observation):
    def observe(self, x, u):
        return dist.Normal(x["x"], 1.0)


@pytest.mark.slow
def test_the_score_of_a_start_and_of_a_bound():
    model, y = ssm.Model(FromKnown(free(), free()), {"y": OfX()}), np.array([0.5, 2.0, 1.0])
    found = replicated(model, series(y=y), "score", params={"start": 0.2, "width": 1.0})
    law = stats.multivariate_normal(cov=np.minimum.outer(range(3), range(3)) + np.eye(3))
    assert_mean(found["start"], slopes(lambda start: law.logpdf(y - start), start=0.2)["start"])
    assert np.isnan(found["width"]).all()


@pytest.mark.validate
def test_failures_are_reported_and_a_changed_function_is_traced_again():
    scale = [1.0]

    def run(outlier):
        return ssm.smoothed_sum(GAUSSIAN, series(y=[1, outlier]), term, key=0)

    def term(previous, x, u):
        return scale[0] * x

    with pytest.warns(ssm.ReliabilityWarning, match="nearly all the weight.*'y' is 1000"):
        run(1e3)
    with pytest.warns(ssm.ReliabilityWarning, match="Every particle is impossible"):
        assert np.isnan(run(1e200))
    once, scale[0] = run(2.0), 2.0
    assert float(run(2.0)) == pytest.approx(2 * float(once))


@pytest.mark.parametrize(
    ("model", "data", "function", "params", "words"),
    [
        (GAUSSIAN, series(y=Y), "scores", None, "Give a function"),
        (GAUSSIAN, series(y=Y), "score", None, "it has none"),
        (
            ssm.Model(models.Lagged(free()), {"c": models.Surveyed()}),
            models.LAGGED_DATA,
            "score",
            {"c": 0.9},
            "a density for every part",
        ),
    ],
)
def test_bad_calls_are_refused(model, data, function, params, words):
    with pytest.raises((TypeError, ssm.ModelError), match=words):
        ssm.smoothed_sum(model, data, function, params=params, key=0)
