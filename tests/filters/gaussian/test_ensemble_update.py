"""One update of an ensemble, against the Kalman filter's dense algebra on the members' moments."""

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse, stats

from ssm_jax.filters import gaspari_cohn, tapers
from ssm_jax.filters.gaussian import ensemble_update
from ssm_jax.filters.gaussian.ensemble_kalman import rotated
from ssm_jax.filters.gaussian.ensemble_update import Forecast

STATES, OBSERVED = 11, 18


def drawn(members):
    rng = np.random.default_rng(members)
    x, y = rng.normal(size=(2, members, STATES)), rng.normal(size=(OBSERVED, members))
    forecast = Forecast(y - y.mean(1, keepdims=True), *rng.uniform(0.5, 2, (2, OBSERVED)))
    forecast.sd[3] = 0
    return x - x.mean(1, keepdims=True), forecast


def by_kalman(x, forecast, weights):
    """The shift, covariance and log-likelihood, with the error variances over `weights`."""
    (y, innovation, sd), weights = (a[weights > 0] for a in forecast), weights[weights > 0]
    total = y @ y.T + np.diag(sd**2 / weights)
    gain = np.linalg.solve(total, y @ x).T
    log_likelihood = len(y) and stats.multivariate_normal(cov=total).logpdf(innovation)
    return gain @ innovation, x.T @ x - gain @ y @ x, log_likelihood


def log_likelihood_of(found):
    return stats.norm(0, np.sqrt(found.variance)).logpdf(found.innovation).sum()


def updated(x, forecast, taper):
    taper = None if taper is None else tapers.laid_out(taper, (STATES, OBSERVED))
    return jax.device_get(jax.jit(lambda *a: ensemble_update.update(*a))(x, forecast, taper))


@pytest.mark.parametrize("members", [4, 30], ids=["one by one", "at once"])
def test_the_members_get_the_moments_of_the_kalman_update(members):
    x, forecast = drawn(members)
    found = updated(x, forecast, None)
    shift, covariance, log_likelihood = by_kalman(np.hstack(x), forecast, np.ones(OBSERVED))
    after = np.hstack(found.anomalies)
    np.testing.assert_allclose(found.shift.ravel(), shift, atol=1e-10)
    np.testing.assert_allclose(after.T @ after, covariance, atol=1e-10)
    np.testing.assert_allclose(after.mean(axis=0), 0, atol=1e-10)
    assert log_likelihood_of(found) == pytest.approx(log_likelihood)


def test_each_state_number_has_its_own_update(monkeypatch):
    monkeypatch.setattr(ensemble_update, "_CPU_BLOCK", 100)
    taper = gaspari_cohn(1.5 * np.arange(STATES)[:, None] - np.arange(OBSERVED), 1.0)
    # One number sees nearly everything and one nothing, and no number sees the last observation.
    taper[2], taper[5], taper[:, -1] = 0.8, 0, 0
    x, forecast = drawn(4)
    found = updated(x, forecast, sparse.coo_array(taper))
    for i, weights in enumerate(taper):
        shift, covariance, _ = by_kalman(x[..., i].T, forecast, weights)
        after = found.anomalies[..., i]
        np.testing.assert_allclose(found.shift[:, i], shift, atol=1e-10)
        np.testing.assert_allclose(after @ after.T, covariance, atol=1e-10)
    assert found.variance[-1] == pytest.approx(forecast.variance[-1])

    def traced(x, forecast, taper):
        return ensemble_update.update(x, forecast, tapers.laid_out(taper, taper.shape))

    for ours, theirs in zip(jax.jit(traced)(x, forecast, taper), found, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


def test_under_a_taper_of_blocks_the_likelihood_is_that_of_independent_blocks():
    (x, forecast), block = drawn(6), np.arange(OBSERVED) % 2
    found = updated(x, forecast, np.arange(STATES)[:, None] % 2 == block)
    each = [by_kalman(x[0], forecast, 1.0 * (block == number))[2] for number in (0, 1)]
    assert log_likelihood_of(found) == pytest.approx(sum(each))


@pytest.mark.parametrize("form", [np.ndarray.tolist, sparse.csc_matrix, BCOO, BCSR])
def test_every_form_of_a_taper_is_read_alike(form):
    dense = np.array([[1, 0.5, 0], [0, 0.25, 1]])
    given = getattr(form, "fromdense", form)(dense)
    jax.tree.map(
        np.testing.assert_array_equal, *(tapers.laid_out(t, (2, 3)) for t in (given, dense))
    )


def test_a_row_that_sees_everything_pads_no_other():
    taper = sparse.vstack([sparse.eye_array(500), np.ones((1, 500))])
    assert sum(group.weights.size for group in tapers.laid_out(taper, (501, 500)).groups) == 1000


@pytest.mark.parametrize("members", [2, 7, 24, 70, 71])
def test_a_rotation_keeps_the_mean_and_covariance_and_can_be_undone(members):
    x, phases = drawn(members)[0][0], np.random.default_rng(0).random((members - 1) // 2)
    after = np.asarray(jax.jit(rotated)(x, phases))
    np.testing.assert_allclose(after.mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(after.T @ after, x.T @ x, atol=1e-10)
    np.testing.assert_allclose(jax.jit(rotated)(after, -phases), x, atol=1e-12)
    assert members == 2 or not np.allclose(after, x)


def test_the_taper_is_the_function_of_gaspari_and_cohn():
    near, far = np.linspace(0, 1, 11), np.linspace(1, 2, 11)
    expected = [
        *np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], near),
        *np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], far) - 2 / (3 * far),
        0,
        0,
    ]
    distances = -3 * np.r_[near, far, 2.5, np.inf]
    np.testing.assert_allclose(gaspari_cohn(distances, 3), expected, atol=1e-14)
    np.testing.assert_allclose(jax.jit(gaspari_cohn)(distances, 3.0), expected, atol=1e-14)
    with pytest.raises(ValueError, match="half_width must be above 0"):
        gaspari_cohn(1.0, 0)
    with pytest.raises(TypeError, match=r"taper\.data"):
        gaspari_cohn(sparse.eye_array(2), 1.0)
