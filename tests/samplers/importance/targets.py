"""Models built to fool the default engine, each with its posterior by quadrature."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from tests import cases
from tests.samplers.importance import grids
from tests.samplers.importance.grids import Axis

A = Axis(np.linspace(-2.5, 2.5, 61), stats.norm(0.3, 0.5))
SIGMA = Axis(np.linspace(0.04, 3.0, 61), stats.gamma(4, scale=1 / 8))
WIDE = Axis(np.exp(np.linspace(-24, 2, 1301)), stats.lognorm(4, scale=np.exp(-3)))
TARGETS = {}


class Target(NamedTuple):
    """`probabilities` holds a parameter or `"last"`, an edge, and the chance of lying below it."""

    model: ssm.Model
    y: np.ndarray
    probabilities: dict
    log_evidence: float


def target(**variants):
    def register(build):
        for name, values in variants.items():
            for value in values:
                own = functools.partial(build, **{name: value})
                TARGETS[f"{build.__name__}-{value:g}"] = functools.cache(own)
        if not variants:
            TARGETS[build.__name__] = functools.cache(build)

    return register


def on_grid(model, y, log_likelihood, last=None, levels=grids.LEVELS, **axes):
    """`last` is an edge of the final state, and the chance of lying below it in each cell."""
    masses, evidence = grids.on_cells(log_likelihood, *axes.values())
    found = {} if last is None else {"last": ("last", last[0], np.sum(masses * last[1]))}
    for number, (name, axis) in enumerate(axes.items()):
        below = np.cumsum(masses.sum(axis=1 - number))
        cells = {np.abs(below - level).argmin() for level in levels}
        # A gap in the axis lies between two modes.
        cells |= set(np.flatnonzero((axis.edges[:-1] < 0) & (axis.edges[1:] > 1)))
        for cell in cells:
            found[f"{name} < {axis.edges[cell + 1]:.3g}"] = name, axis.edges[cell + 1], below[cell]
    return Target(model, y, found, evidence)


def usual(observation, a=None):
    a = ssm.param(dist.Normal(0.3, 0.5) if a is None else a)
    return ssm.Model(cases.AR1(a=a, sigma=ssm.param(dist.Gamma(4.0, 8.0))), {"y": observation})


def by_quadrature(densities, x, a=A, sigma=SIGMA):
    solved = [[grids.quadrature(densities, x, i, j) for j in sigma.points] for i in a.points]
    return (np.array([[each[part] for each in row] for row in solved]) for part in (0, 1))


def counted(y, x):
    return stats.poisson.pmf(np.asarray(y)[..., None], np.exp(x))


def by_cell(cdf, x):
    """The mean of a density over each cell of `x`, for one that has corners."""
    half = (x[1] - x[0]) / 2
    return np.diff(cdf(np.r_[x - half, x[-1] + half])) / (2 * half)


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


@target(steepness=[3.0, 30.0, 100.0])
def modes_of_unequal_width(steepness):
    y = cases.gaussian_series(30) + 7 * (1 - 0.7 ** np.arange(30))
    priors = ssm.param(dist.Normal(0.0, 1.0)), ssm.param(dist.Gamma(4.0, 8.0))
    model = ssm.Model(Folded(*priors, np.asarray(steepness)), {"y": cases.Noisy()})
    ends = np.linspace(1.5, 3.3, 200)
    theta = Axis(np.r_[-ends[::-1] / steepness, ends], stats.norm(0, 1))
    drift = np.maximum(theta.points, -steepness * theta.points)
    found = on_grid(
        model, y, grids.kalman(y, drift[:, None], SIGMA.points), theta=theta, sigma=SIGMA
    )
    assert 0.05 < found.probabilities["theta < 1.5"][2] < 0.95
    return found


@target()
def cauchy_prior_with_weak_data():
    # Zeros bound the drift from above only, so the posterior keeps the prior's lower tail.
    y, x, prior = np.zeros(4), np.linspace(-14, 6, 251), stats.cauchy(0, 1)
    a, densities = Axis(prior.ppf(np.linspace(1e-6, 0.85, 86)), prior), counted(y, x)

    def solve(drift, sigma):
        return grids.quadrature(densities[: 4 if drift > -4 else 2], x, drift, sigma)[0]

    # Under any lower drift every later count is surely 0.
    exact = np.array([[solve(i, j) for j in SIGMA.points] for i in np.maximum(a.points, -9.0)])
    model = usual(cases.Census(), dist.Cauchy(0.0, 1.0))
    return on_grid(model, y, exact, levels=(0.02, *grids.LEVELS), a=a, sigma=SIGMA)


def with_vague_errors(y):
    process = cases.AR1(sigma=ssm.param(dist.LogNormal(-3.0, 4.0)))
    model = ssm.Model(process, {"y": cases.Noisy(ssm.param(dist.LogNormal(-3.0, 4.0)))})
    exact = grids.kalman(y, sigma=WIDE.points[:, None], tau=WIDE.points)
    return on_grid(model, y, exact, sigma=WIDE, tau=WIDE)


@target()
def process_error_near_zero():
    return with_vague_errors(1 + 0.6 * np.random.default_rng(0).normal(size=60))


@target()
def either_error_may_vanish():
    errors = 0.35 * np.random.default_rng(1).normal(size=15)
    return with_vague_errors(cases.ar1_path(15, seed=3) + errors)


@target()
def funnel():
    """The drift is sampled as it is, and its prior's sd is itself vague. The data allow 0."""
    y, scale = cases.gaussian_series(12) - 1, ssm.param(dist.LogNormal(-2.0, 2.0), name="spread")
    drift = ssm.param(lambda scale: dist.Normal(0.0, scale), given={"scale": scale}, centred=True)
    spread = Axis(np.exp(np.linspace(-12, 7, 381)), stats.lognorm(2, scale=np.exp(-2)))
    z = Axis(np.sinh(np.linspace(-9, 9, 1201)) / 700, stats.norm(0, 1))
    exact = grids.kalman(y, a=spread.points[:, None] * z.points)
    found = on_grid(
        ssm.Model(cases.AR1(a=drift), {"y": cases.Noisy()}), y, exact, spread=spread, z=z
    )
    own = {name: each for name, each in found.probabilities.items() if each[0] == "spread"}
    return found._replace(probabilities=own)


@target()
def counts_that_are_all_zero():
    y, x, a = np.zeros(20), np.linspace(-16, 5, 301), Axis(np.linspace(-3, 1, 61), A.prior)
    exact, _ = by_quadrature(counted(y, x), x, a)
    return on_grid(usual(cases.Census()), y, exact, a=a, sigma=SIGMA)


@target()
def one_wild_count():
    y, x = np.random.default_rng(0).poisson(np.exp(cases.ar1_path(20))), np.linspace(-13, 8, 601)
    y[11] = 600
    a, sigma = Axis(np.linspace(-1, 1.6, 31), A.prior), Axis(np.linspace(0.7, 2.9, 89), SIGMA.prior)
    exact, _ = by_quadrature(counted(y, x), x, a, sigma)
    return on_grid(usual(cases.Census()), y, exact, a=a, sigma=sigma)


class Robust(ssm.Observation):
    def observe(self, x, u):
        return dist.StudentT(3.0, x, 0.3)


def under_heavy_tails(y):
    x = np.linspace(-8, 10, 301)
    a = Axis(np.linspace(-0.8, 1.4, 56), A.prior)
    sigma = Axis(np.linspace(0.02, 2.22, 89), SIGMA.prior)
    exact, last = by_quadrature(stats.t.pdf(y[:, None], 3, x, 0.3), x, a, sigma)
    return on_grid(usual(Robust()), y, exact, (2.05, last @ (x < 2.05)), a=a, sigma=sigma)


@target(jump=[2.5, 50.0])
def one_outlier(jump):
    return under_heavy_tails(cases.ar1_path(20) + jump * (np.arange(20) == 19))


@target()
def several_outliers():
    jumps = np.zeros(20)
    jumps[[3, 8, 9, 15, 19]] = 2.5, -3.0, -3.0, 6.0, 2.0
    return under_heavy_tails(cases.ar1_path(20) + jumps)


class Squared(ssm.Observation):
    sd: ssm.Scalar

    def observe(self, x, u):
        return dist.Normal(x**2, self.sd)


def squared(y, sd, x, a, sigma):
    exact, last = by_quadrature(stats.norm.pdf(y[:, None], x**2, sd), x, a, sigma)
    model = usual(Squared(np.asarray(sd)))
    found = on_grid(model, y, exact, (0.0, last @ (x < 0)), a=a, sigma=sigma)
    assert 0.02 < found.probabilities["last"][2] < 0.98
    return found


@target()
def path_that_may_cross_zero():
    y = np.array([1.2, 0.3, 0.1, 0.0, 0.2, 0.9, 2.0, 2.6, 2.1])
    return squared(
        y, 0.4, np.linspace(-4, 4, 200), Axis(np.linspace(-1.2, 1.4, 53), A.prior), SIGMA
    )


@target()
def path_of_either_sign():
    """Each sign needs a drift of its own, and the errors are too precise for a bootstrap filter."""
    y = np.array([0.5, 0.9, 1.3, 1.1, 1.6, 1.2, 1.0, 1.4, 1.8, 1.5])
    a, sigma = Axis(np.linspace(-0.9, 0.9, 61), A.prior), Axis(SIGMA.edges[:40] / 3, SIGMA.prior)
    return squared(y, 0.05, np.linspace(-1.6, 1.6, 400), a, sigma)


class Folding(cases.AR1):
    def step(self, x, u):
        return dist.Normal(self.a + 0.7 * (2 - x**2), self.sigma / 3)


@target()
def step_that_folds():
    """The first row is blank, and its state may be either root of the second."""
    y, x = np.array([np.nan, 1.0, 1.05, 0.9]), np.linspace(-3, 4.5, 751)
    a, sigma = (
        Axis(np.linspace(-0.3, 1.0, 40), A.prior),
        Axis(np.linspace(0.02, 2.2, 37), SIGMA.prior),
    )
    densities = np.nan_to_num(stats.norm.pdf(y[:, None], x, 0.1), nan=1.0)
    exact = [
        [grids.quadrature(densities, x, i, j / 3, 2 - x**2)[0] for j in sigma.points]
        for i in a.points
    ]
    process = Folding(a=ssm.param(dist.Normal(0.3, 0.5)), sigma=ssm.param(dist.Gamma(4.0, 8.0)))
    model = ssm.Model(process, {"y": cases.Noisy(0.1)})
    return on_grid(model, y, np.array(exact), a=a, sigma=sigma)


class Loaded(ssm.Observation):
    loading: ssm.Scalar

    def observe(self, x, u):
        return dist.Poisson(jnp.exp(self.loading * x))


@target()
def mirror_image_modes():
    """The loading, the drift and the path may all change sign together."""
    y, x = (
        np.random.default_rng(2).poisson(np.exp(1.5 * cases.ar1_path(12))),
        np.linspace(-7, 7, 241),
    )
    y[0] = 1
    loading, a = Axis(np.linspace(-4, 4, 81), stats.norm(0, 1)), Axis(A.edges * 0.8, A.prior)
    densities = stats.poisson.pmf(y[:, None], np.exp(loading.points[:, None, None] * x))
    solved = [grids.quadrature(densities, x, drift, 0.5) for drift in a.points]
    exact, last = (np.array(part) for part in zip(*solved, strict=True))
    observation = Loaded(ssm.param(dist.Normal(0.0, 1.0)))
    model = ssm.Model(cases.AR1(a=ssm.param(dist.Normal(0.3, 0.5))), {"y": observation})
    found = on_grid(model, y, exact, (0.03, last @ (x < 0.03)), a=a, loading=loading)
    assert 0.05 < found.probabilities["last"][2] < 0.95
    return found


class Kinked(ssm.Observation):
    scale: ssm.Scalar

    def observe(self, x, u):
        return dist.Laplace(x, self.scale)


def with_corners(observation, cdf, points):
    y, x = cases.ar1_path(15), np.linspace(-2.5, 4.5, points)
    a, sigma = Axis(np.linspace(-0.5, 1.0, 26), A.prior), Axis(SIGMA.edges[::2] / 3, SIGMA.prior)
    exact, _ = by_quadrature(by_cell(lambda edges: cdf(edges, y[:, None]), x), x, a, sigma)
    return on_grid(usual(observation), y, exact, a=a, sigma=sigma)


@target(scale=[0.3, 0.03])
def errors_with_a_kink(scale):
    cdf = functools.partial(stats.laplace.cdf, scale=scale)
    return with_corners(Kinked(np.asarray(scale)), cdf, round(60 / scale**0.8))


class Rounded(ssm.Observation):
    def observe(self, x, u):
        return dist.Uniform(x - 0.4, x + 0.4)


@target()
def uniform_errors():
    return with_corners(Rounded(), lambda edges, y: stats.uniform.cdf(edges, y - 0.4, 0.8), 281)


class Floored(ssm.Process):
    """Below the floor, the state is forgotten."""

    a: ssm.Scalar
    sigma: ssm.Scalar

    def initial(self, u):
        return dist.Normal(1.0, 0.8)

    def step(self, x, u):
        return dist.Normal(self.a + 0.7 * jnp.log(jnp.maximum(jnp.exp(x) - 2, 0.5)), self.sigma)


@target()
def removals_that_reach_a_floor():
    y, x = np.array([4, 3, 1, 2, 5, 3, 2, 0, 1, 4, 2, 3]), np.linspace(-5, 5, 201)
    carried = np.log(np.maximum(np.exp(x) - 2, 0.5))
    a, densities = Axis(np.linspace(-0.6, 2, 53), A.prior), counted(y, x)
    exact = [
        [grids.quadrature(densities, x, i, j, carried)[0] for j in SIGMA.points] for i in a.points
    ]
    process = Floored(ssm.param(dist.Normal(0.3, 0.5)), ssm.param(dist.Gamma(4.0, 8.0)))
    return on_grid(ssm.Model(process, {"y": cases.Census()}), y, np.array(exact), a=a, sigma=SIGMA)
