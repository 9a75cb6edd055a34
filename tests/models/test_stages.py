import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import ssm_jax as ssm
from ssm_jax import dist, models
from tests.cases import series
from tests.models.helpers import assert_mean, noise_free, row, step_density, step_draws

N = np.array([10.0, 20.0, 5.0])
RATES = {
    "fecundity": 0.8,
    "fawn_survival": 0.5,
    "doe_survival": 0.81,
    "buck_survival": 0.6,
    "female_share": 0.4,
}
NEXT = np.array([14.4, 18.2, 6.0])


@jax.jit
def analysis(matrix):
    parts = models.growth_rate, models.stable_structure, models.sensitivities, models.elasticities
    return [part(matrix) for part in parts]


def assert_matches_scipy(matrix, tolerance):
    values, left, right = linalg.eig(matrix, left=True)
    top = values.real.argmax()
    rate, v, w = values[top].real, left[:, top].real, right[:, top].real
    slopes = np.outer(v, w) / (v @ w)
    expected = rate, w / w.sum(), slopes, slopes * matrix / rate
    for got, wanted in zip(analysis(matrix), expected, strict=True):
        np.testing.assert_allclose(got, wanted, rtol=tolerance, atol=tolerance * 1e-3)


@given(st.lists(st.floats(0.01, 10), min_size=9, max_size=9))
def test_long_run_properties_of_any_positive_matrix(entries):
    assert_matches_scipy(np.reshape(entries, (3, 3)), 1e-8)


@pytest.mark.parametrize(
    "matrix",
    [
        [[0, 0, 12], [0.5, 0, 0], [0, 0.3, 0]],
        [[0, 0.72, 0], [0.2, 0.81, 0], [0.3, 0, 0.6]],
        [[0, 2e5, 1e6], [1e-6, 0, 0], [0, 0.5, 0.7]],
    ],
    ids=["periodic", "reducible", "fish"],
)
def test_awkward_life_histories(matrix, precision):
    assert_matches_scipy(np.array(matrix), 1e-8 if precision == "float64" else 1e-4)


def test_matrices_with_no_growth_rate():
    assert analysis(np.diag([0.5, 0.5], -1))[0] == 0
    assert np.isnan(analysis(-np.eye(3))[0])
    with pytest.raises(ssm.ModelError, match="square"):
        models.growth_rate(np.ones((2, 3)))


def test_the_deer_step():
    deer = models.Deer(**RATES, sigma=[0.1, 0.2, 0.3])
    np.testing.assert_allclose(noise_free(deer, N, row()), NEXT)
    expected = stats.lognorm([0.1, 0.2, 0.3], scale=NEXT).logpdf(N).sum()
    assert step_density(deer, N, row(), N) == pytest.approx(expected)
    assert deer.quantity(N) == 35


def test_correlated_errors():
    sigma = np.array([0.1, 0.2, 0.3])
    deer = models.Deer(**RATES, sigma=sigma, correlation=0.6, noise="mean")
    covariance = np.outer(sigma, sigma) * (0.6 + 0.4 * np.eye(3))
    location = np.log(NEXT) - sigma**2 / 2
    draws = np.asarray(step_draws(deer, N, row(), 50_000))
    errors = np.log(draws) - location
    assert_mean(draws, NEXT)
    assert_mean(errors[:, :, None] * errors[:, None, :], covariance)
    expected = stats.multivariate_normal(location, covariance).logpdf(np.log(N)) - np.log(N).sum()
    assert step_density(deer, N, row(), N) == pytest.approx(expected)
    # With only bucks left, the other two classes are surely 0.
    bucks = np.array([0.0, 0.0, 5.0])
    expected = stats.lognorm(0.3, scale=3 * np.exp(-0.045)).logpdf(5)
    assert step_density(deer, bucks, row(), bucks) == pytest.approx(expected)
    assert step_density(deer, bucks, row(), N) == -np.inf


class Crowded(models.MatrixProcess):
    def initial(self, u):
        return jnp.ones(2)

    def matrix(self, n, u):
        return [[0.0, u["food"] / n.sum()], [0.5, 0.9]]


def test_a_matrix_may_depend_on_inputs_and_density():
    got = noise_free(Crowded(sigma=0.1), np.array([2.0, 6.0]), row(food=4))
    np.testing.assert_allclose(got, [3.0, 6.4])
    with pytest.raises(ssm.ModelError, match=r"2 classes, so sigma must have shape \(\) or \(2,\)"):
        noise_free(Crowded(sigma=[0.1, 0.2, 0.3]), np.ones(2), row(food=4))


def test_deer_defaults_start_from_the_total():
    data = series(fawns=[3, 4], does=[9, 8], bucks=[1, 2], density=[60, 70])
    streams = {("fawns", "does", "bucks"): models.Multinomial(), "density": models.Poisson(of=sum)}
    deer = models.Deer(correlation=ssm.param(dist.LKJ(3, 2.0)))
    model = ssm.Model(deer, streams).with_defaults(data)
    assert set(model.space.names) == {*RATES, "sigma", "correlation"}
    np.testing.assert_allclose(np.exp(model.process.start.loc), 20)
