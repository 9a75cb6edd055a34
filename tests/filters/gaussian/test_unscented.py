import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import linalg, stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.filters.gaussian import kalman_pass, unscented
from tests import oracles
from tests.cases import AR1, Noisy, series
from tests.filters import models, shapes
from tests.filters.gaussian import test_diffuse
from tests.filters.models import COUNTS, Y, written


def filtered(model, data, **options):
    return ssm.kalman_filter(model, data, method="unscented", **options)


def by_weights(function, mean, covariance):
    """The scaled unscented transform as textbooks give it: the mean, covariance and cross term."""
    n = len(mean)
    alpha_squared, kappa = min(3 / n, 1), max(3 - n, 0)
    scale = alpha_squared * (n + kappa)
    columns = np.linalg.cholesky(scale * covariance).T
    offsets = np.vstack([np.zeros(n), columns, -columns])
    weights = np.r_[1 - n / scale, np.full(2 * n, 0.5 / scale)]
    values = np.array([function(mean + offset) for offset in offsets])
    centre = weights @ values
    weights[0] += 1 - alpha_squared
    weighted = weights[:, None] * (values - centre)
    return centre, (values - centre).T @ weighted, offsets.T @ weighted


@given(
    st.sampled_from([1, 2, 3, 7]).flatmap(
        lambda n: arrays(float, (2, n), elements=st.floats(-1, 1))
    )
)
def test_the_regression_has_the_moments_of_the_weighted_points(matrix):
    size = matrix.shape[1]
    mean, covariance, cross = by_weights(lambda e: np.exp(matrix @ e), np.zeros(size), np.eye(size))
    found = unscented.regression(np.exp(unscented.sigma_points(size) @ matrix.T))
    root = np.hstack([found.slopes, found.residual])
    for ours, theirs in [(found.mean, mean), (root @ root.T, covariance), (found.slopes.T, cross)]:
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


def swing(x, xp=jnp):
    return xp.stack([x[0] + 0.5 * x[1], x[1] - 0.8 * xp.sin(x[0])])


def sighting(x, xp=jnp):
    return xp.stack([xp.sin(x[0]), x[0] * x[1]])


class Pendulum(ssm.Process):
    def initial(self, u):
        return dist.Normal(jnp.array([1.0, 0.0]), 0.5)

    def step(self, x, u):
        return dist.Normal(swing(x), 0.2 * jnp.exp(0.3 * x[0]))


class Sighted(ssm.Observation):
    def observe(self, x, u):
        return dist.Normal(sighting(x), 0.3)


def test_it_is_the_textbook_filter_on_a_pendulum_with_blanks():
    y = np.random.default_rng(0).normal(0.3, 0.5, (6, 2))
    y[2], y[4, 0] = np.nan, np.nan
    result = filtered(ssm.Model(Pendulum(), {("a", "b"): Sighted()}), series(a=y[:, 0], b=y[:, 1]))
    mean, covariance, total = np.array([1.0, 0.0]), 0.25 * np.eye(2), 0.0
    for t, row in enumerate(y):
        if (seen := ~np.isnan(row)).any():
            guess, spread, cross = by_weights(lambda x: sighting(x, np), mean, covariance)
            spread = (spread + 0.09 * np.eye(2))[seen][:, seen]
            total += stats.multivariate_normal(guess[seen], spread).logpdf(row[seen])
            gain = cross[:, seen] @ np.linalg.inv(spread)
            mean, covariance = (
                mean + gain @ (row - guess)[seen],
                covariance - gain @ spread @ gain.T,
            )
        np.testing.assert_allclose(result.filtered_mean[t], mean, atol=1e-10)
        np.testing.assert_allclose(result.filtered_covariance[t], covariance, atol=1e-10)
        mean, covariance, _ = by_weights(
            lambda v: swing(v, np) + 0.2 * np.exp(0.3 * v[0]) * v[2:],
            np.r_[mean, 0, 0],
            linalg.block_diag(covariance, np.eye(2)),
        )
    assert result.log_likelihood == pytest.approx(total)


def curved(xp, laws):
    return lambda x: 0.5 * x + xp.cos(x), lambda x: laws[0](xp.exp(x / 2), 0.6)


def counted(xp, laws):
    return lambda x: 0.3 + 0.7 * x, lambda x: laws[1](xp.exp(x))


@pytest.mark.parametrize("case", [curved, pytest.param(counted, marks=pytest.mark.slow)])
def test_it_is_nearer_to_quadrature_than_the_extended_filter(case):
    """On a long series from the model itself, row by row, so that errors cannot cancel."""
    (step, observe), rng = case(np, (stats.norm, stats.poisson)), np.random.default_rng(0)
    grid, x, y, means = shapes.LINE, rng.normal(1, 0.8), [], []
    mass, move = stats.norm.pdf(grid, 1, 0.8), stats.norm.pdf(grid, step(grid[:, None]), 0.5)
    law = observe(grid)
    for _ in range(300):
        y.append(observe(x).rvs(random_state=rng))
        mass = mass * (law.pmf if case is counted else law.pdf)(y[-1])
        means.append(mass @ grid / mass.sum())
        x, mass = rng.normal(step(x), 0.5), mass @ move / mass.sum()
    step, observe = case(jnp, (dist.Normal, dist.Poisson))
    model = written(lambda x, u: dist.Normal(step(x), 0.5), lambda x, u: observe(x))
    unscented, extended = (
        (ssm.kalman_filter(model, series(y=y), method=method).mean - np.array(means)) ** 2
        for method in ("unscented", "extended")
    )
    assert np.mean(unscented) < np.mean(extended) / 2


def diffuse_start():
    y = test_diffuse.Y
    return (
        test_diffuse.dosed(),
        series(y=y, dose=test_diffuse.DOSE),
        test_diffuse.by_least_squares(y)[0],
    )


def exact_lag():
    """The lag repeats what the row before has shown, so it adds nothing."""
    process = written(
        lambda x, u: {"now": dist.Normal(0.3 + 0.7 * x["now"], 0.5), "past": 0.1 * x["now"] + 7},
        initial=lambda u: {"now": dist.Normal(1.0, 0.8), "past": 0.0},
    ).process
    model = ssm.Model(process, {"y": ssm.Exact(of="now"), "lag": ssm.Exact(of="past")})
    return model, series(y=Y, lag=np.r_[0, 0.1 * Y[:-1] + 7]), oracles.gaussian(Y, tau=1e-7)[0]


@pytest.mark.parametrize(
    "case",
    [
        shapes.positive_state,
        exact_lag,
        pytest.param(diffuse_start, marks=pytest.mark.slow),
        *(
            pytest.param(case, marks=pytest.mark.validate)
            for case in (shapes.vector_state, shapes.exact_with_gaps, shapes.one_row)
        ),
    ],
)
def test_it_is_exact_for_a_linear_gaussian_model(case, float32):
    model, data, exact = case()
    found = jax.jit(lambda: filtered(model, data).log_likelihood)()
    assert found.dtype == np.float32
    assert found == pytest.approx(exact, abs=2e-4)


def test_its_gradient_is_the_score_at_sites_of_unequal_length():
    frame = pd.DataFrame({"t": [*range(8), 2, 3, 4], "site": [*"aaaaaaaabbb"], "y": [*Y, *Y[:3]]})
    model = ssm.Model(AR1(c=ssm.param(dist.Normal())), {"y": Noisy()})
    data = ssm.Data(frame, "t", site="site")

    def exact(c):
        return oracles.gaussian(Y, c=c)[0] + oracles.gaussian(Y[:3], c=c)[0]

    both = jax.value_and_grad(lambda c: filtered(model, data, params={"c": c}).log_likelihood)
    at = np.array([0.0, 0.9])
    for c, value, slope in zip(at, *jax.jit(jax.vmap(both))(at), strict=True):
        assert value == pytest.approx(exact(c))
        assert slope == pytest.approx((exact(c + 1e-5) - exact(c - 1e-5)) / 2e-5)


@pytest.mark.validate
def test_the_backward_step_of_the_exact_filter_serves_it():
    model, rows = ssm.filters.rows_of(models.LAGGED, models.LAGGED_DATA)
    found = jax.jit(lambda: kalman_pass.solve(model, rows, rule="unscented").smoothed())()
    exact = models.lagged_by_statsmodels()
    np.testing.assert_allclose(found.mean, exact.smoothed_state.T, atol=1e-10)
    np.testing.assert_allclose(found.covariance, exact.smoothed_state_cov.T, atol=1e-10)


def test_a_sigma_point_outside_the_models_range_is_reported():
    model = written(lambda x, u: dist.Normal(x, 0.5), lambda x, u: dist.Normal(jnp.log(x), 0.5))
    with pytest.warns(ssm.ReliabilityWarning, match="time 1.*sigma point.*extended"):
        filtered(model, series(y=COUNTS))
