"""Discrete, degenerate and widely spread states, against sums and dense algebra."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core.problem import prepare
from ssm_jax.fitting.methods.hmc import HMC
from tests import cases
from tests.cases import written

RUNS = 40


def assert_mean(values, right):
    error = np.std(values, axis=0, ddof=1) / np.sqrt(len(values))
    assert np.all(abs(np.mean(values, axis=0) - right) < 4.5 * error)


def slopes(model_at, data, at):
    def filtered(value, key):
        return ssm.particle_filter(
            model_at(value), data, num_particles=2000, key=key
        ).log_likelihood

    return jax.vmap(jax.grad(filtered), (None, 0))(at, jax.random.split(jax.random.key(0), RUNS))


class Births(ssm.Process):
    rate: ssm.Scalar

    def initial(self, u):
        return dist.Poisson(self.rate)

    def step(self, x, u):
        return dist.Poisson(self.rate + 0.5 * x)


@pytest.mark.slow
def test_the_gradient_through_counts_is_the_score():
    y, k = [2.2, 4.1, 1.0], np.arange(40)

    def exact(rate):
        alpha = stats.poisson(rate).pmf(k)
        for value in y:
            seen = alpha * stats.norm(k, 0.6).pdf(value)
            alpha = seen @ stats.poisson(rate + 0.5 * k[:, None]).pmf(k)
        return np.log(seen.sum())

    found = slopes(
        lambda rate: ssm.Model(Births(rate), {"y": cases.Noisy()}), cases.series(y=y), 1.0
    )
    assert_mean(found, (exact(1 + 1e-5) - exact(1 - 1e-5)) / 2e-5)


@pytest.mark.parametrize("draw", [jax.random.bernoulli, lambda key, p: p * jax.random.normal(key)])
def test_a_simulator_that_jumps_warns_only_when_differentiated(draw, recwarn):
    kind = type("Mine", (cases.AR1,), {"simulate": lambda self, key, x, u: x + draw(key, self.a)})

    def filtered(a):
        model = ssm.Model(kind(a), {"y": cases.Noisy()})
        return ssm.particle_filter(model, cases.series(y=[1, 2]), key=0).log_likelihood

    jax.eval_shape(filtered, 0.3)
    assert not recwarn
    jax.eval_shape(jax.grad(filtered), 0.3)
    said = [each for each in recwarn if "discrete draws" in str(each.message)]
    assert bool(said) == (draw is jax.random.bernoulli)


def capped(self, x, u):
    return dist.Normal(jnp.minimum(x, 1.0), 0.7 * (x < 1))


@pytest.mark.parametrize("method", ["mcmc", pytest.param("backward", marks=pytest.mark.slow)])
def test_smoothers_keep_a_path_on_its_point_mass(method):
    x = np.linspace(-4, 6, 4000)
    later = np.where(x < 1, stats.norm(x, np.hypot(0.7, 0.6)).pdf(1.1), stats.norm(1, 0.6).pdf(1.1))
    right = np.average(x > 1, weights=stats.norm(1, 0.8).pdf(x) * later)
    model, data = written(step=capped), cases.series(y=[np.nan, 1.1])
    paths = jax.vmap(lambda key: ssm.smooth(model, data, method=method, draws=300, key=key).paths)(
        jax.random.split(jax.random.key(0), RUNS)
    )
    assert np.array_equal(paths[..., 0] > 1, paths[..., 1] == 1)
    assert_mean(np.mean(paths[..., 0] > 1, axis=1), right)


def test_states_with_a_point_mass_are_not_centred_unasked():
    data = cases.series(y=[1, 2])
    assert HMC()._usable(prepare(written(step=capped), data)) == ["whitened"]
    floored = written(step=lambda self, x, u: dist.Normal(x, 0.1 + jnp.maximum(x, 0)))
    assert "centred" in HMC()._usable(prepare(floored, data))


def test_an_exact_lag_of_an_exact_part_adds_nothing_or_is_impossible(float32):
    process = type(
        "Mine",
        (cases.AR1,),
        {
            "initial": lambda self, u: {
                "a": dist.Normal(0, 3.0),
                "b": dist.Normal(),
                "sum": 0.0,
                "lag": 0.0,
            },
            "step": lambda self, x, u: {
                "a": dist.Normal(x["a"], 0.7),
                "b": dist.Normal(0.0, 1.0),
                "sum": 0.3 * x["a"] + x["b"],
                "lag": x["sum"],
            },
        },
    )()
    model = ssm.Model(process, {"sum": ssm.Exact(of="sum"), "lag": ssm.Exact(of="lag")})
    y = [np.nan, 0.5, -1.25]
    right = stats.multivariate_normal(cov=0.09 * np.array([[9, 9], [9, 9.49]]) + np.eye(2))
    found = ssm.kalman_filter(model, cases.series(sum=y, lag=[np.nan, np.nan, 0.5]))
    assert found.log_likelihood == pytest.approx(right.logpdf(y[1:]), abs=1e-5)
    with pytest.warns(ssm.ReliabilityWarning, match="not finite at time 3"):
        ssm.kalman_filter(model, cases.series(sum=y, lag=[np.nan, np.nan, 0.6]))


def test_particles_draw_the_blank_part_of_an_exact_vector_given_the_rest():
    covariance = np.array([[1, 0.8, 0.3], [0.8, 2, -0.5], [0.3, -0.5, 1]])
    process = written(
        initial=lambda self, u: dist.MultivariateNormal(jnp.zeros(3), covariance),
        step=lambda self, x, u: dist.MultivariateNormal(x, covariance),
    ).process
    model, count = ssm.Model(process, {("a", "b", "c"): ssm.Exact()}), 4000
    data = cases.series(a=[1.5], b=[np.nan], c=[-1])
    found = ssm.particle_filter(model, data, num_particles=count, key=0)
    seen = covariance[::2, ::2]
    gain = np.linalg.solve(seen, covariance[1, ::2])
    sd, free = np.sqrt(2 - gain @ covariance[1, ::2]), found.state.particles[:, 1]
    assert found.log_likelihood == pytest.approx(
        stats.multivariate_normal(cov=seen).logpdf([1.5, -1])
    )
    assert abs(free.mean() - gain @ [1.5, -1]) < 4.5 * sd / count**0.5
    assert abs(free.std() / sd - 1) < 4.5 / (2 * count) ** 0.5


class Seasonal(ssm.Process):
    wide: ssm.Scalar

    def initial(self, u):
        return dist.Normal(jnp.zeros(3), self.wide)

    def step(self, x, u):
        return dist.Normal(jnp.asarray(MOVE) @ x, jnp.asarray(NOISE))


MOVE, NOISE = np.array([[1.0, 0, 0], [0, -1, -1], [0, 1, 0]]), np.array([0.1, 0.03, 0.01])


def test_a_wide_start_in_float32(float32):
    observation = written(lambda self, x, u: dist.Normal(x[0] + x[1], 0.1)).observations["y"]
    y = np.r_[np.nan, np.nan, 5 + np.tile([1, -0.4, -0.6], 3)]
    rows, seen, data = len(y), ~np.isnan(y), cases.series(y=y)
    shocks = np.eye(3 * rows) - np.kron(np.eye(rows, k=-1), MOVE)
    shocks /= np.r_[[2e3] * 3, np.tile(NOISE, rows - 1)][:, None]
    gauge = np.kron(np.eye(rows), [1, 1, 0])[seen] / 0.1
    covariance = np.linalg.inv(shocks.T @ shocks + gauge.T @ gauge)
    mean, sd = covariance @ gauge.T @ y[seen] / 0.1, np.sqrt(np.diag(covariance))
    found = ssm.smooth(ssm.Model(Seasonal(2e3), {"y": observation}), data)
    # Rounding is 1e-7 of the start's sd, at each of some dozens of operations.
    np.testing.assert_allclose(found.smoothed_mean.ravel(), mean, atol=3e-3)
    np.testing.assert_allclose(found.smoothed_sd.ravel(), sd, atol=3e-3)
    # Too wide for float32, so it is smoothed in float64. The start was already as good as flat.
    found = ssm.smooth(ssm.Model(Seasonal(1e7), {"y": observation}), data)
    np.testing.assert_allclose(found.smoothed_mean.ravel(), mean, atol=1e-4)
    with pytest.warns(ssm.ReliabilityWarning, match="time 3 .* even in float64"):
        ssm.smooth(ssm.Model(Seasonal(1e16), {"y": observation}), data)


def test_counts_keep_their_density_in_float32(float32):
    n, k = 3e6, np.array([897_000.0, 900_000.0, 902_500.0])
    size, logit = 2e5, np.log(0.3 / 0.7)
    negative = stats.nbinom(size, size / (size + 9e5)).logpmf(k)
    pairs = [
        (lambda: dist.HurdlePoisson(0.25, 9e5), np.log(0.75) + stats.poisson(9e5).logpmf(k)),
        (lambda: dist.HurdleNegativeBinomial2(0.25, 9e5, size), np.log(0.75) + negative),
        (
            lambda: dist.ZeroInflatedNegativeBinomial2(9e5, size, gate_logits=0.0),
            np.log(0.5) + negative,
        ),
        (lambda: dist.GammaPoisson(size, size / 9e5), negative),
        (lambda: dist.NegativeBinomial(size, logits=np.log(9e5 / size)), negative),
        (lambda: dist.NegativeBinomial(size, probs=9 / 11), negative),
        (lambda: dist.BinomialProbs(0.3, n), stats.binom(n, 0.3).logpmf(k)),
        (lambda: dist.BinomialLogits(logit, n), stats.binom(n, 0.3).logpmf(k)),
        (lambda: dist.BetaBinomial(3e4, 7e4, n), stats.betabinom(n, 3e4, 7e4).logpmf(k)),
    ]
    found = jax.jit(lambda k: [law().log_prob(k) for law, _ in pairs])(k)
    # An argument rounded by 1e-7 moves the mean by 0.2 of its 800 sd.
    np.testing.assert_allclose(found, [right for _, right in pairs], atol=5e-3, rtol=0)


def test_counts_far_in_the_upper_tail(float32):
    z, k = np.linspace(5, 8, 61), np.arange(200)
    means, trials = np.array([0.7, 1.3, 2.6, 3.5, 5.2, 7, 15]), np.array([30, 60, 1000])
    n, mean = np.array(list(itertools.product(trials, means))).T[..., None]
    for law, exact in [
        (dist.Poisson(mean + 0 * z), stats.poisson(mean[..., None])),
        (dist.Binomial(n, mean / n + 0 * z), stats.binom(n[..., None], (mean / n)[..., None])),
    ]:
        right = (exact.sf(k) > stats.norm.sf(z)[:, None]).sum(-1)
        assert abs(law.from_noise(jnp.tile(z, len(n))) - right).max() <= 1
