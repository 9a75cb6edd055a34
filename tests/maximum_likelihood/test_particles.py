"""Iterated filtering and the filter's gradient, against Kalman's and quadrature's answers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import optimize, stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core.problem import prepare
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.maximum_likelihood.if2 import initial_only
from ssm_jax.maximum_likelihood.mle import begin
from ssm_jax.maximum_likelihood.surface import Surface
from ssm_jax.numerics.compile import jit_small
from tests import oracles
from tests.cases import AR1, Census, Noisy, ar1_path, gaussian_series, series
from tests.maximum_likelihood.models import Sum, maximum, mle_despite_doubts, positive, real

pytestmark = pytest.mark.usefixtures("optimised")
COUNTS = np.random.default_rng(1).poisson(np.exp(ar1_path(30))).astype(float)
STARTS = {"a": [-0.5, 0.0, 0.5, 1.0], "sigma": [0.2, 1.0, 0.5, 0.3]}


class Simulated(ssm.Process):
    a: ssm.Scalar
    sigma: ssm.Scalar
    first: ssm.Scalar = 1.0

    def initial(self, u):
        return dist.Normal(self.first, 0.8)

    def simulate(self, key, x, u):
        return self.a + 0.7 * x + self.sigma * jax.random.normal(key)


def log_likelihood(a, sigma):
    return oracles.poisson(COUNTS, a=a, sigma=sigma)[0]


def assert_is_the_maximum(result):
    _, height, covariance = maximum(log_likelihood, [0.3, 0.5])
    there = log_likelihood(**result.estimate)
    assert there > height - 0.1
    assert abs(result.log_likelihood - there) < 4 * result.log_likelihood_se < 0.2
    np.testing.assert_allclose(result.summary()["se"], np.sqrt(np.diag(covariance)), rtol=0.15)


@pytest.fixture(scope="module")
def by_if2():
    model = ssm.Model(Simulated(real(), positive()), {"y": Census()})
    return ssm.mle(model, series(y=COUNTS), starts=STARTS, draws=200, progress=False, key=0)


@pytest.mark.slow
def test_if2_needs_only_a_simulator(by_if2):
    assert by_if2.method == "if2" and by_if2.trace.shape == (400, 5)
    assert_is_the_maximum(by_if2)
    for method in ("cloning", "gradient"):
        with pytest.raises(ssm.ModelError, match=f'"{method}" cannot fit .* Use "if2"'):
            ssm.mle(by_if2.model, by_if2.data, method, key=0)


@pytest.mark.validate
def test_a_noisy_profile_is_quadratures(by_if2):
    found, height = by_if2.profile("sigma", key=1), maximum(log_likelihood, [0.3, 0.5])[1]
    assert 1.92 < found.cutoff < 2.1
    for end in (found.lower, found.upper):
        best = optimize.minimize_scalar(lambda a, end=end: -log_likelihood(a, end), (0.2, 0.4))
        assert height + best.fun == pytest.approx(found.cutoff, abs=0.25)


@pytest.mark.validate
@pytest.mark.parametrize(("proposal", "particles"), [(None, 30), ("twisted", 6)])
def test_a_noisy_search_ends_higher_than_its_average(proposal, particles):
    counts, key = np.random.default_rng(3).poisson(np.exp(ar1_path(250, 2))), jax.random.key(0)
    model = ssm.Model(AR1(real(), real(), positive()), {"y": Census()})
    problem = prepare(model, series(y=counts))
    starts = {"a": np.linspace(0, 1, 64), "c": 0.5, "sigma": 0.8}
    task, first = begin(problem, Surface.of(problem, 500), starts, key)
    search = ssm.IF2(particles, proposal=proposal).maximise(task, first, key, FitContext())
    assert np.diff(search.trace.log_likelihoods[:, -20:]).std() > np.sqrt(2), "it is not noisy"
    ends, averages = (
        np.array([oracles.poisson(counts, a, c, np.exp(s))[0] for a, c, s in points])
        for points in (search.ends, search.trace.positions[:, 20:].mean(axis=1, dtype=float))
    )
    gains = ends - averages
    print(ends.mean(), averages.mean(), stats.sem(gains))
    assert gains.mean() > 2 * stats.sem(gains)


@pytest.mark.validate
@pytest.mark.parametrize("start", [(1.0, 0.5, 0.8), (0.0, 0.0, 2.0), (2.0, -0.3, 0.05)])
def test_one_poor_start_reaches_the_maximum(start):
    counts = np.random.default_rng(3).poisson(np.exp(ar1_path(100, 2)))
    model = ssm.Model(AR1(real(), real(), positive()), {"y": Census()})
    starts = dict(zip(("a", "c", "sigma"), start, strict=True))
    found = mle_despite_doubts(model, series(y=counts), "if2", starts=starts, key=0).estimate
    top = optimize.minimize(
        lambda p: -oracles.poisson(counts, *p)[0], [0.3, 0.7, 0.5], method="Nelder-Mead"
    )
    # Half a unit is one standard error's worth.
    assert found["sigma"] > 0.1 and oracles.poisson(counts, *found.values())[0] > -top.fun - 0.5


def test_a_parameter_of_the_initial_state_is_recognised():
    model = ssm.Model(Simulated(real(), positive(), real()), {"y": Noisy(positive())})
    problem = prepare(model, series(y=COUNTS))
    assert initial_only(problem.model, problem.rows) == ["first"]


def test_the_particle_score_is_the_kalman_gradient():
    y, at = gaussian_series(15), np.array([0.1, 0.6, np.log(0.7), np.log(0.5)])
    model = ssm.Model(AR1(real(), real(), positive()), {"y": Noisy(positive())})
    problem = prepare(model, series(y=y))

    @jit_small
    def scores(surface, keys):
        return jax.vmap(jax.grad(surface.log_likelihood), (None, 0))(at, keys)

    surface = Surface(problem.model, problem.rows, "bootstrap", 2000)
    found = np.asarray(scores(surface, jax.random.split(jax.random.key(0), 64)))
    exact = optimize.approx_fprime(at, lambda x: oracles.gaussian(y, *x[:2], *np.exp(x[2:]))[0])
    assert np.all(np.abs(found.mean(axis=0) - exact) < 4 * stats.sem(found))
    assert np.all(stats.sem(found) < 0.05 * np.abs(exact).max())


@pytest.mark.validate
@pytest.mark.parametrize(
    "method", [ssm.Gradient(iterations=150, after=ssm.IF2(iterations=5)), "cloning"]
)
def test_other_methods_reach_the_maximum_of_a_skewed_likelihood(method):
    model = ssm.Model(AR1(a=real(), sigma=positive()), {"y": Census()})
    assert_is_the_maximum(ssm.mle(model, series(y=COUNTS), method, starts=STARTS, draws=50, key=0))


@pytest.mark.validate
def test_if2_finds_the_estimable_sum():
    model = ssm.Model(Sum(real(), real(), positive()), {"y": Census()})
    found = mle_despite_doubts(model, series(y=COUNTS), "if2", starts=STARTS, draws=50, key=0)
    assert list(found.summary()["note"]) == ["not estimable", "not estimable", ""]
    assert "near the estimate a + b is" in found.doubts[0]


@pytest.mark.validate
def test_if2_fits_sites_of_unequal_length():
    tables = {"Ash": gaussian_series(25), "Elm": 2 + gaussian_series(15, seed=3)}
    frame = pd.concat(
        pd.DataFrame({"site": k, "t": range(len(y)), "y": y}) for k, y in tables.items()
    )
    process = AR1(a=ssm.param(dist.Normal(0, 3), sites="separate"), sigma=positive())
    model, data = ssm.Model(process, {"y": Noisy()}), ssm.Data(frame, time="t", site="site")
    found = ssm.mle(model, data, "if2", starts={"sigma": [0.3, 1.0]}, draws=50, key=0)

    def total(ash, elm, sigma):
        pairs = zip(tables.values(), (ash, elm), strict=True)
        return sum(oracles.gaussian(y, a=a, sigma=sigma)[0] for y, a in pairs)

    assert list(found.summary().index) == ["a[Ash]", "a[Elm]", "sigma"]
    assert found.log_likelihood == pytest.approx(total(*found.summary()["estimate"]))
    assert found.log_likelihood > maximum(total, [0.3, 0.9, 0.5])[1] - 0.1


@pytest.mark.validate
def test_gradients_train_a_neural_process():
    class Neural(ssm.Process):
        net: eqx.nn.MLP

        def initial(self, u):
            return dist.Normal(0.0, 1.0)

        def step(self, x, u):
            return dist.Normal(self.net(x[None])[0], 0.4)

    class True_(Neural):
        def step(self, x, u):
            return dist.Normal(1.5 * jnp.cos(1.5 * x), 0.4)

    rng, x = np.random.default_rng(0), [0.0]
    for _ in range(99):
        x.append(1.5 * np.cos(1.5 * x[-1]) + 0.4 * rng.normal())
    data, seen = series(y=x + 0.3 * rng.normal(size=100)), {"y": Noisy(0.3)}
    net = eqx.nn.MLP(1, 1, 18, 1, jnp.tanh, key=jax.random.key(0))
    model = ssm.Model(Neural(ssm.param(dist.Normal(0, 1), like=net)), seen)
    method = ssm.Gradient(iterations=250, num_particles=100, optimiser=optax.adam(0.05))
    found = mle_despite_doubts(model, data, method, starts={}, draws=10, num_particles=500, key=0)
    truth = ssm.particle_filter(ssm.Model(True_(None), seen), data, num_particles=5000, key=0)
    # The network can all but match the true map, whose own likelihood is below the maximum.
    assert found.log_likelihood > truth.log_likelihood - 2
    assert found.trace["log_likelihood"].iloc[0] < truth.log_likelihood - 50
    assert any("too many parameters (55)" in doubt for doubt in found.doubts)
