"""Targets on which healthy weights could hide a wrong answer, fitted on defaults."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.numerics import trees
from tests import cases
from tests.fitting.test_series import panel
from tests.samplers.importance import grids
from tests.samplers.importance.grids import Axis, assert_right

pytestmark = pytest.mark.validate
SEEDS = range(3)
A = Axis(np.linspace(-2.5, 2.5, 61), stats.norm(0.3, 0.5))
SIGMA = Axis(np.linspace(0.04, 3.0, 61), stats.gamma(4, scale=1 / 8))


def usual(observation, a=None):
    a = ssm.param(dist.Normal(0.3, 0.5) if a is None else a)
    return ssm.Model(cases.AR1(a=a, sigma=ssm.param(dist.Gamma(4.0, 8.0))), {"y": observation})


def alone(model, y):
    for seed in SEEDS:
        fit = ssm.fit(model, cases.series(y=y), progress=False, key=seed)
        print(fit.method, fit.settings)
        yield fit


def in_a_batch(model, y):
    """Copies of the series, which draw by their names and begin with a brisk try."""
    model = ssm.Model(model.process, model.observations, sites="separate")
    whole = ssm.fit(model, panel(dict.fromkeys(SEEDS, y)), draws=2000, progress=False, key=0)
    print(table := whole.by_series())
    for place, (name, row) in enumerate(table.iterrows()):
        yield dataclasses.replace(
            whole,
            **trees.take(
                {n: getattr(whole, n) for n in ("params", "final_state")}, np.s_[..., place]
            ),
            method=row["method"],
            log_evidence=row["log_evidence"] if row["method"] == "importance" else None,
            log_evidence_se=whole.settings["series"]["log_evidence_se"][name],
        )


@pytest.fixture(params=[alone, in_a_batch])
def fits(request):
    return request.param


def by_quadrature(densities, x, a=A, sigma=SIGMA):
    solved = [[grids.quadrature(densities, x, i, j) for j in sigma.points] for i in a.points]
    return (np.array([[each[part] for each in row] for row in solved]) for part in (0, 1))


def counted(y, x):
    return stats.poisson.pmf(np.asarray(y)[..., None], np.exp(x))


class Folded(ssm.Process):
    """The drift is |theta| on one side of 0, and `steepness` times that on the other."""

    theta: ssm.Scalar
    sigma: ssm.Scalar
    steepness: ssm.Scalar

    def initial(self, u):
        return dist.Normal(1.0, 0.8)

    def step(self, x, u):
        drift = jnp.maximum(self.theta, -self.steepness * self.theta)
        return dist.Normal(drift + 0.7 * x, self.sigma)


@pytest.mark.parametrize("steepness", [3.0, 30.0, 100.0])
def test_two_modes_of_unequal_width(steepness, fits):
    y = cases.gaussian_series(30) + 7 * (1 - 0.7 ** np.arange(30))
    process = Folded(ssm.param(dist.Normal(0.0, 1.0)), ssm.param(dist.Gamma(4.0, 8.0)), steepness)
    ends = np.linspace(1.5, 3.3, 200)
    theta = Axis(np.r_[-ends[::-1] / steepness, ends], stats.norm(0, 1))
    drift = np.maximum(theta.points, -steepness * theta.points)
    exact = grids.kalman(y, drift[:, None], SIGMA.points)
    for fit in fits(ssm.Model(process, {"y": cases.Noisy()}), y):
        masses = assert_right(fit, exact, theta=theta, sigma=SIGMA)
        narrow = masses[theta.points < 0].sum()
        assert 0.05 < narrow < 0.95
        grids.assert_probability(fit.params["theta"] < 0, narrow, "the narrow mode")


def test_a_cauchy_prior_with_weak_data(fits):
    # Zeros bound the drift from above only, so the posterior keeps the prior's lower tail.
    y, x, prior = np.zeros(4), np.linspace(-14, 6, 251), stats.cauchy(0, 1)
    a = Axis(prior.ppf(np.linspace(1e-6, 0.85, 86)), prior)
    # Under any lower drift every later count is surely 0.
    floor = np.maximum(a.points, -9.0)
    densities = counted(y, x)

    def solve(drift, sigma):
        return grids.quadrature(densities[: 4 if drift > -4 else 2], x, drift, sigma)[0]

    exact = np.array([[solve(i, j) for j in SIGMA.points] for i in floor])
    for fit in fits(usual(cases.Census(), dist.Cauchy(0.0, 1.0)), y):
        assert_right(fit, exact, a=a, sigma=SIGMA)


def test_process_error_near_zero(fits):
    y = 1 + 0.6 * np.random.default_rng(0).normal(size=60)
    process = cases.AR1(sigma=ssm.param(dist.LogNormal(-3.0, 4.0)))
    model = ssm.Model(process, {"y": cases.Noisy(ssm.param(dist.LogNormal(-3.0, 4.0)))})
    wide = Axis(np.exp(np.linspace(-24, 2, 1301)), stats.lognorm(4, scale=np.exp(-3)))
    exact = grids.kalman(y, sigma=wide.points[:, None], tau=wide.points)
    for fit in fits(model, y):
        assert_right(fit, exact, sigma=wide, tau=wide)


def test_either_error_may_vanish(fits):
    y = cases.ar1_path(15, seed=3) + 0.35 * np.random.default_rng(1).normal(size=15)
    process = cases.AR1(sigma=ssm.param(dist.LogNormal(-3.0, 4.0)))
    model = ssm.Model(process, {"y": cases.Noisy(ssm.param(dist.LogNormal(-3.0, 4.0)))})
    wide = Axis(np.exp(np.linspace(-24, 2, 1301)), stats.lognorm(4, scale=np.exp(-3)))
    exact = grids.kalman(y, sigma=wide.points[:, None], tau=wide.points)
    for fit in fits(model, y):
        assert_right(fit, exact, sigma=wide, tau=wide)


def test_counts_that_are_all_zero(fits):
    y, x = np.zeros(20), np.linspace(-16, 5, 301)
    a = Axis(np.linspace(-3, 1, 61), A.prior)
    exact, _ = by_quadrature(counted(y, x), x, a)
    for fit in fits(usual(cases.Census()), y):
        assert_right(fit, exact, a=a, sigma=SIGMA)


def test_one_wild_count(fits):
    y, x = np.random.default_rng(0).poisson(np.exp(cases.ar1_path(20))), np.linspace(-7, 9, 501)
    y[11] = 600
    a, sigma = Axis(np.linspace(-1, 1.6, 31), A.prior), Axis(np.linspace(0.7, 2.7, 31), SIGMA.prior)
    exact, _ = by_quadrature(counted(y, x), x, a, sigma)
    for fit in fits(usual(cases.Census()), y):
        assert_right(fit, exact, a=a, sigma=sigma)


class Robust(ssm.Observation):
    def observe(self, x, u):
        return dist.StudentT(3.0, x, 0.3)


@pytest.mark.parametrize("jump", [2.5, 50.0])
def test_one_outlier_under_heavy_tails(jump, fits):
    y, x = cases.ar1_path(20), np.linspace(-5, 7, 201)
    y[-1] += jump
    a, sigma = Axis(np.linspace(-0.6, 1.2, 46), A.prior), Axis(SIGMA.edges / 2, SIGMA.prior)
    exact, last = by_quadrature(stats.t.pdf(y[:, None], 3, x, 0.3), x, a, sigma)
    for fit in fits(usual(Robust()), y):
        masses = assert_right(fit, exact, a=a, sigma=sigma)
        high = np.sum(masses[..., None] * last * (x > 2.05))
        grids.assert_probability(fit.final_state > 2.05, high, "the last state")


class Squared(ssm.Observation):
    def observe(self, x, u):
        return dist.Normal(x**2, 0.4)


def test_a_path_with_two_modes(fits):
    y, x = np.array([1.2, 0.3, 0.1, 0.0, 0.2, 0.9, 2.0, 2.6, 2.1]), np.linspace(-4, 4, 200)
    a = Axis(np.linspace(-1.2, 1.4, 53), A.prior)
    exact, last = by_quadrature(stats.norm.pdf(y[:, None], x**2, 0.4), x, a)
    for fit in fits(usual(Squared()), y):
        masses = assert_right(fit, exact, a=a, sigma=SIGMA)
        negative = np.sum(masses[..., None] * last * (x < 0))
        assert 0.05 < negative < 0.95
        grids.assert_probability(fit.final_state < 0, negative, "the lower path")


class Kinked(ssm.Observation):
    scale: ssm.Scalar

    def observe(self, x, u):
        return dist.Laplace(x, self.scale)


@pytest.mark.parametrize("scale", [0.3, 0.03])
def test_errors_with_a_kink(scale, fits):
    y, x = cases.ar1_path(15), np.linspace(-2.5, 4.5, round(60 / scale**0.8))
    a, sigma = Axis(np.linspace(-0.5, 1.0, 26), A.prior), Axis(SIGMA.edges[::2] / 3, SIGMA.prior)
    # The mean of the density over each cell, since it has a corner.
    edges = np.r_[x - (x[1] - x[0]) / 2, x[-1] + (x[1] - x[0]) / 2]
    densities = np.diff(stats.laplace.cdf(edges, y[:, None], scale)) / (x[1] - x[0])
    exact, _ = by_quadrature(densities, x, a, sigma)
    for fit in fits(usual(Kinked(scale)), y):
        assert_right(fit, exact, a=a, sigma=sigma)


class Floored(ssm.Process):
    """Below the floor, the state is forgotten."""

    a: ssm.Scalar
    sigma: ssm.Scalar

    def initial(self, u):
        return dist.Normal(1.0, 0.8)

    def step(self, x, u):
        return dist.Normal(self.a + 0.7 * jnp.log(jnp.maximum(jnp.exp(x) - 2, 0.5)), self.sigma)


def test_removals_that_reach_a_floor(fits):
    y, x = np.array([4, 3, 1, 2, 5, 3, 2, 0, 1, 4, 2, 3]), np.linspace(-5, 5, 201)
    carried = np.log(np.maximum(np.exp(x) - 2, 0.5))
    a, densities = Axis(np.linspace(-0.6, 2, 53), A.prior), counted(y, x)
    exact = [
        [grids.quadrature(densities, x, i, j, carried)[0] for j in SIGMA.points] for i in a.points
    ]
    process = Floored(ssm.param(dist.Normal(0.3, 0.5)), ssm.param(dist.Gamma(4.0, 8.0)))
    for fit in fits(ssm.Model(process, {"y": cases.Census()}), y):
        assert_right(fit, np.array(exact), a=a, sigma=SIGMA)


def test_two_thousand_rows():
    y, x = np.random.default_rng(0).poisson(np.exp(cases.ar1_path(2000))), np.linspace(-3, 5, 81)
    a, sigma = (
        Axis(np.linspace(0.22, 0.36, 29), A.prior),
        Axis(np.linspace(0.42, 0.58, 33), SIGMA.prior),
    )
    exact, _ = by_quadrature(counted(y, x), x, a, sigma)
    fit = ssm.fit(usual(cases.Census()), cases.series(y=y), progress=False, key=0)
    print(fit.method, fit.settings)
    assert_right(fit, exact, a=a, sigma=sigma)


@pytest.mark.parametrize("method", ["auto", "importance"])
def test_forty_parameters(method):
    """Each of 39 sites has its own drift. Given sigma they are independent."""
    rng, x = np.random.default_rng(0), np.linspace(-9, 8, 171)
    paths = [cases.ar1_path(8, seed) + rng.normal(0, 0.7) for seed in range(39)]
    y, sigma = rng.poisson(np.exp(paths)), Axis(np.linspace(0.2, 0.9, 57), SIGMA.prior)
    a = Axis(np.linspace(-2, 2, 101), A.prior)
    exact, _ = by_quadrature(counted(y, x), x, a, sigma)
    exact = exact + np.log(a.masses)[:, None, None]
    by_site = special.logsumexp(exact, axis=0)
    terms = by_site.sum(axis=1) + np.log(sigma.masses)

    drift = ssm.param(dist.Normal(0.3, 0.5), sites="separate")
    process = cases.AR1(a=drift, sigma=ssm.param(dist.Gamma(4.0, 8.0)))
    site, time = np.divmod(np.arange(y.size), 8)
    data = ssm.Data(pd.DataFrame({"site": site, "t": time, "y": y.ravel()}), "t", site="site")
    fit = ssm.fit(ssm.Model(process, {"y": cases.Census()}), data, method, progress=False, key=0)
    print(fit.method, fit.settings)
    assert not fit.doubts
    grids.assert_marginal(fit.params["sigma"], sigma, special.softmax(terms), "sigma")
    masses = np.einsum("asn,s->na", np.exp(exact - by_site), special.softmax(terms))
    for site in range(0, 39, 5):
        grids.assert_marginal(fit.params["a"][..., site], a, masses[site], f"a[{site}]")
    if method == "importance":
        gap = abs(fit.log_evidence - special.logsumexp(terms))
        assert gap < 4 * fit.log_evidence_se + grids.COARSENESS[1] < 0.5
