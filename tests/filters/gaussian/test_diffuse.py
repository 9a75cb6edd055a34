"""The exact diffuse start, in a model of a user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.filters.gaussian import kalman_likelihood
from tests.cases import series
from tests.filters.models import assert_mean, written

FLAT = -0.5 * np.log(2 * np.pi)
# The dose is 0 at first, so its effect stays diffuse until row 5.
DOSE = np.array([0, 0, 0, 0, 1, 2, 0.5, 3, 1.0])
Y = np.array([51.2, np.nan, 50.1, 52.3, 54.0, 57.9, 53.1, np.nan, 55.5])


class Drifting(ssm.Process):
    sigma: ssm.Scalar = 0.7
    guess: ssm.Scalar = 1.0

    def initial(self, u):
        flat = dist.Diffuse(0.0, self.guess)
        return {"effect": flat, "level": flat, "swing": dist.Normal(0.3, 0.5)}

    def step(self, x, u):
        level = dist.Normal(x["level"] + 0.1, self.sigma)
        return {"effect": x["effect"], "level": level, "swing": 0.6 * x["swing"]}


class Dosed(ssm.Observation):
    def observe(self, x, u):
        return dist.Normal(x["level"] + x["swing"] + x["effect"] * u["dose"], 0.4)


def dosed(**fields):
    return ssm.Model(Drifting(**fields), {"y": Dosed()})


def by_least_squares(y, sigma=0.7, dose=DOSE):
    """The log-likelihood, and the mean and sd of the level, by generalised least squares."""
    t, seen = np.arange(len(y)), ~np.isnan(y)
    walk, swing = sigma**2 * np.minimum.outer(t, t), 0.6**t
    covariance = walk + 0.25 * np.outer(swing, swing) + 0.16 * np.eye(len(y))
    inverse = np.linalg.inv(covariance[seen][:, seen])
    design, rest = np.c_[t**0, dose[: len(y)]][seen], (y - 0.1 * t - 0.3 * swing)[seen]
    information = design.T @ inverse @ design
    estimate = np.linalg.solve(information, design.T @ inverse @ rest)
    left, gain = rest - design @ estimate, walk[:, seen] @ inverse
    logs = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(information)[1]
    slopes = np.array([1.0, 0.0]) - gain @ design
    variance = walk - gain @ walk[seen] + slopes @ np.linalg.solve(information, slopes.T)
    total = seen.sum() * FLAT + 0.5 * (logs - left @ inverse @ left)
    return total, estimate[0] + 0.1 * t + gain @ left, np.diag(variance) ** 0.5


@given(st.floats(0, 3), st.floats(0.01, 100), st.floats(-1e3, 1e3), st.sampled_from([0, 2, 5]))
def test_the_filter_is_generalised_least_squares_whatever_the_guess(sigma, guess, shift, gap):
    y = np.where(np.arange(len(Y)) == gap, np.nan, Y + shift)
    result = ssm.kalman_filter(dosed(sigma=sigma, guess=guess), series(y=y, dose=DOSE))
    total, mean, sd = by_least_squares(y, sigma)
    assert result.log_likelihood == pytest.approx(total, abs=1e-6)
    early = result.log_likelihood_increments[:7].sum()
    assert early == pytest.approx(by_least_squares(y[:7], sigma)[0], abs=1e-6)
    assert (result.mean["level"][-1], result.filtered_sd["level"][-1]) == pytest.approx(
        (mean[-1], sd[-1]), abs=1e-6
    )
    assert np.isinf(result.filtered_sd["effect"]).tolist() == [True] * 4 + [False] * 5
    assert np.isnan(result.predicted_mean["effect"]).tolist() == [True] * 5 + [False] * 4
    assert np.isfinite(result.mean["level"][2:]).all() and np.isfinite(result.mean["swing"]).all()


@pytest.mark.slow
def test_the_smoother_and_its_draws_carry_the_doubt_about_the_start(precision):
    result = ssm.smooth(dosed(), series(y=Y, dose=DOSE), draws=4000, key=0)
    total, mean, sd = by_least_squares(Y)
    slack = 1e-8 if precision == "float64" else 1e-3
    assert result.log_likelihood == pytest.approx(total, abs=slack)
    np.testing.assert_allclose(result.smoothed_mean["level"], mean, atol=slack)
    np.testing.assert_allclose(result.smoothed_sd["level"], sd, atol=slack)
    assert_mean(result.paths["level"], mean)
    assert_mean((result.paths["level"] - mean) ** 2, sd**2)


@pytest.mark.slow
@pytest.mark.parametrize("square_root", [False, True])
def test_the_likelihood_in_blocks_has_the_right_slope(square_root, monkeypatch):
    monkeypatch.setattr(kalman_likelihood, "_BLOCK_NUMBERS", 1)
    y, dose = np.r_[Y, 54, 56], np.r_[DOSE, 0, 1]
    rows = ssm.filters.rows_of(dosed(), series(y=y, dose=dose))[1]
    function = jax.value_and_grad(
        lambda s: kalman_likelihood.terms(dosed(sigma=s), rows, square_root).sum()
    )
    low, mid, high = (by_least_squares(y, 0.7 + h, dose)[0] for h in (-1e-5, 0, 1e-5))
    assert jax.jit(function)(0.7) == pytest.approx((mid, (high - low) / 2e-5), rel=1e-6)


@pytest.mark.validate
def test_an_exact_stream_settles_a_diffuse_start():
    process = written(
        lambda x, u: dist.Normal(x, 2.0), initial=lambda u: dist.Diffuse(0, 3)
    ).process
    model = ssm.Model(process, {"y": ssm.Exact()})
    expected = FLAT + stats.norm(7, 8**0.5).logpdf(9)
    for y in ([7, np.nan, 9, np.nan], [np.nan, 7, np.nan, 9]):
        assert ssm.kalman_filter(model, series(y=y)).log_likelihood == pytest.approx(expected)
        found = ssm.particle_filter(
            model, series(y=y), num_particles=20_000, store="likelihood", key=0
        )
        assert found.log_likelihood == pytest.approx(expected, abs=0.03)


class Counted(ssm.Observation):
    def observe(self, x, u):
        return dist.Poisson(jnp.exp(x))


class PathDraw(ssm.Process):
    sigma: ssm.Scalar

    def initial(self, u):
        # A poor guess, which would change every answer if it acted as a prior.
        return dist.Diffuse(-1.0, 0.3)

    def step(self, x, u):
        return dist.Normal(x, self.sigma)


COUNTS = np.array([1, 0, 3, 2, 6, 4.0])
GRID = np.linspace(-9, 5, 701)


def on_a_grid(sigma):
    """The likelihood of a skewed target, and the mean of its first state."""
    move, later = stats.norm(GRID[:, None], sigma).pdf(GRID) * 0.02, np.ones(len(GRID))
    for count in COUNTS[:0:-1]:
        later = move @ (later * stats.poisson(np.exp(GRID)).pmf(count))
    first = later * stats.poisson(np.exp(GRID)).pmf(COUNTS[0]) * np.exp(FLAT) * 0.02
    return first.sum(), first @ GRID / first.sum()


@pytest.mark.validate
def test_the_particle_filter_is_unbiased_for_counts():
    model, data = ssm.Model(PathDraw(0.5), {"y": Counted()}), series(y=COUNTS)
    found = jax.vmap(lambda key: ssm.particle_filter(model, data, num_particles=50, key=key))(
        jnp.arange(400)
    )
    assert_mean(np.exp(found.log_likelihood) / on_a_grid(0.5)[0], 1.0)


@pytest.mark.validate
@pytest.mark.parametrize("method", ["auto", "hmc", ssm.PMMH(proposal="twisted")], ids=str)
def test_the_posterior_is_that_of_quadrature(method):
    model = ssm.Model(PathDraw(ssm.param(dist.Uniform(0.1, 1.5))), {"y": Counted()})
    fit = ssm.fit(model, series(y=COUNTS), method, progress=False, key=0)
    sigmas = np.linspace(0.1, 1.5, 29)
    log_joints, firsts = np.transpose([on_a_grid(sigma) for sigma in sigmas])
    mass = integrate.simpson(log_joints, x=sigmas)
    for draws, values in [(fit.params["sigma"], sigmas), (fit.states[..., 0], firsts)]:
        batches = np.reshape(draws, (32, -1)).mean(axis=1)
        assert_mean(batches, integrate.simpson(log_joints * values, x=sigmas) / mass)
    if method == "auto":
        assert abs(fit.log_evidence - np.log(mass / 1.4)) < 4 * fit.log_evidence_se


def test_a_start_that_the_data_leave_open_is_refused_by_name():
    with pytest.raises(ssm.DataError, match="cannot determine effect and level"):
        ssm.kalman_filter(dosed(), series(y=Y, dose=np.full(len(Y), 3.0)))
    frame = pd.DataFrame({"t": [1, 2, 1, 2], "at": [*"aabb"], "y": 1.0, "dose": [0, 1, 0, 0]})
    with pytest.raises(ssm.DataError, match=r"data of at b cannot determine effect\."):
        ssm.kalman_filter(dosed(), ssm.Data(frame, "t", site="at"))


FREE = ssm.Model(PathDraw(ssm.param(dist.HalfNormal(1.0))), {"y": Counted()})
SET = {"params": {"sigma": 0.5}, "key": 0}


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (ssm.simulate, SET, "simulation draws the first state"),
        (ssm.checks.prior_predictive, {"key": 0}, "prior predictive check draws"),
        (ssm.kalman_filter, SET | {"method": "ensemble"}, "ensemble filter draws"),
        (ssm.particle_filter, SET | {"proposal": "auto"}, "Leave out proposal"),
        (ssm.smooth, SET | {"proposal": "auto"}, "Leave out proposal"),
        *[(ssm.fit, {"method": m, "key": 0}, "flat prior.*hmc") for m in ("pmmh", "pgas", "smc2")],
        *[(ssm.mle, {"method": m, "key": 0}, "flat prior.*laplace") for m in ("if2", "cloning")],
    ],
)
def test_a_call_that_would_draw_from_a_flat_prior_refuses(call, options, message):
    with pytest.raises(ssm.ModelError, match=message):
        call(FREE, series(y=COUNTS), **options)


def test_only_the_start_of_a_smooth_process_may_be_diffuse():
    for model, message in [
        (written(lambda x, u: dist.Diffuse(x)), "only for an initial state"),
        (written(lambda x, u: x, lambda x, u: dist.Diffuse(x)), "only for an initial state"),
        (written(lambda x, u: dist.StudentT(3, x), initial=lambda u: dist.Diffuse()), "smooth"),
    ]:
        with pytest.raises(ssm.ModelError, match=message):
            ssm.particle_filter(model, series(y=COUNTS), key=0)
    with pytest.raises(ssm.ModelError, match="proper prior"):
        ssm.param(dist.Diffuse())
