"""The ensemble filter and smoother, against the Kalman filter and DAPPER's printed errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm_jax as ssm
from benchmarks.reference_models import lorenz
from benchmarks.reference_models.lorenz import LORENZ_63, LORENZ_96
from ssm_jax import dist
from ssm_jax.core.problem import prepare
from ssm_jax.filters import ensemble_checks
from ssm_jax.numerics.jaxprs import walk
from tests import oracles
from tests.cases import AR1, Noisy, series
from tests.filters import models
from tests.filters.models import GAUSSIAN, LAGGED, LAGGED_DATA, Y, assert_mean, written


def filtered(model, data, key=0, **options):
    return ssm.kalman_filter(model, data, method="ensemble", key=key, **options)


def repeated(run):
    return jax.device_get(jax.jit(jax.vmap(run))(jnp.arange(30)))


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"taper": np.ones((2, 3)), "lag": 7}, marks=pytest.mark.slow)]
)
def test_the_smoother_tends_to_the_exact_one(options):
    found = repeated(
        lambda key: ssm.smooth(
            LAGGED, LAGGED_DATA, method="ensemble", num_members=1000, key=key, **options
        )
    )
    exact, paths = models.lagged_by_statsmodels(), found.paths["now"]
    assert_mean(found.log_likelihood, exact.llf)
    assert_mean(found.smoothed_mean["now"], exact.smoothed_state[0])
    assert_mean(found.smoothed_sd["now"] ** 2, exact.smoothed_state_cov[0, 0])
    paths = paths - paths.mean(axis=1, keepdims=True)
    assert_mean((paths[..., 1:] * paths[..., :-1]).mean(1), exact.smoothed_state_cov[0, 1, 1:])


@pytest.mark.slow
def test_a_lag_gives_each_row_so_many_later_ones():
    options = {"method": "ensemble", "num_members": 1000, "lag": 2}
    found = repeated(lambda key: ssm.smooth(GAUSSIAN, series(y=Y), key=key, **options))
    exact = [oracles.gaussian(Y[: row + 3])[1][row] for row in range(len(Y))]
    assert_mean(found.smoothed_mean, exact)
    # Without process noise between them, two rows of one member must be one path.
    still = written(lambda x, u: x)
    paths = ssm.smooth(still, series(y=Y), key=0, inflation=1, **options | {"lag": 9}).paths
    np.testing.assert_allclose(np.ptp(paths, axis=1), 0, atol=1e-10)


@pytest.mark.validate
def test_the_defaults_stay_near_the_kalman_filter_over_a_long_series():
    """The second number is never observed, so an inflation that is too large would blow it up."""
    model = written(
        lambda x, u: dist.Normal(jnp.array([0.7, 1.0]) * x, 0.5),
        lambda x, u: dist.Normal(x[0], 0.6),
        lambda u: dist.Normal(jnp.zeros(2), 1.0),
    )
    data, members = ssm.simulate(model, 500, key=0).data, 1000
    for run, name in [(ssm.kalman_filter, "filtered"), (ssm.smooth, "smoothed")]:
        found = run(model, data, method="ensemble", num_members=members, key=0)
        (mean, sd), (right, right_sd) = (
            [getattr(each, f"{name}_{field}") for field in ("mean", "sd")]
            for each in (found, run(model, data))
        )
        assert np.sqrt(np.mean(((mean - right) / right_sd)[:, 0] ** 2)) < 2 / members**0.5
        # An sd from so many draws has a relative error of 1 / sqrt(2 members).
        assert np.all(abs(np.mean(sd / right_sd, axis=0) - 1) < 4.5 / (2 * members) ** 0.5)


def test_a_given_inflation_multiplies_the_departures_only_where_a_row_is_observed():
    found = filtered(GAUSSIAN, series(y=Y), inflation=1.5, num_members=10)
    gain = np.where(np.isnan(Y), 0, 1 / (1 + 0.36 / found.predicted_sd**2))
    np.testing.assert_allclose(found.inflation, np.where(np.isnan(Y), 1, 1.5))
    np.testing.assert_allclose(
        found.filtered_sd, found.inflation * found.predicted_sd * np.sqrt(1 - gain)
    )
    np.testing.assert_allclose(
        found.innovations[:, 0], (Y - found.predicted_mean) / np.hypot(found.predicted_sd, 0.6)
    )


@pytest.mark.slow
def test_sites_logarithms_and_exact_streams():
    frame = pd.DataFrame({"t": [*range(8), 2, 3, 4], "site": [*"aaaaaaaabbb"], "y": [*Y, *Y[:3]]})
    frame["y"] = np.exp(frame["y"])
    data = ssm.Data(frame, "t", site="site")
    for observation in (models.Proportional(), ssm.Exact()):
        model = ssm.Model(models.Gompertz(), {"y": observation})
        found = repeated(lambda key: filtered(model, data, key, num_members=1000))  # noqa: B023
        exact = ssm.kalman_filter(model, data)
        assert_mean(found.log_likelihood, exact.log_likelihood)
        assert_mean(found.filtered_mean, exact.filtered_mean)


@pytest.mark.validate
def test_the_gradient_tends_to_the_score():
    def log_likelihood(c, key):
        model = ssm.Model(AR1(c=c), {"y": Noisy()})
        return filtered(model, series(y=Y), key, num_members=1000).log_likelihood

    low, high = (oracles.gaussian(Y, c=0.7 + h)[0] for h in (-1e-5, 1e-5))
    assert_mean(repeated(lambda key: jax.grad(log_likelihood)(0.7, key)), (high - low) / 2e-5)


@pytest.mark.slow
def test_a_skewed_positive_part_is_not_rotated_over_its_bound():
    model = written(
        lambda x, u: jnp.sqrt(x) + x,
        lambda x, u: dist.Normal(x, 1000.0),
        lambda u: dist.LogNormal(0.0, 1.0),
    )
    assert np.isfinite(filtered(model, series(y=Y)).log_likelihood)


@pytest.mark.slow
def test_float32_gives_way_where_two_precise_observations_share_a_wide_state(float32):
    model = written(lambda x, u: x, lambda x, u: dist.Normal(x, 1e-4))
    model = ssm.Model(model.process, {("a", "b"): model.observations["y"]})
    found = filtered(model, series(a=[1.0], b=[1.0001]), inflation=1)
    assert found.mean[0] == pytest.approx(1.00005, abs=1e-6)
    assert found.filtered_sd[0] == pytest.approx(1e-4 / 2**0.5, rel=1e-3)


@pytest.mark.slow
def test_a_lost_state_is_told_of_and_the_default_inflation_keeps_it(float32):
    truth, y = LORENZ_96.simulated(400, 0)
    model, data = LORENZ_96.model(), ssm.Data.from_arrays({"y": y})
    with pytest.warns(ssm.ReliabilityWarning, match="lost the state.*taper=") as said:
        lost = filtered(model, data, num_members=7)
    assert said[0].message.kind == "lost state" and lorenz.error(lost.mean, truth, 100) > 1
    options = {"num_members": 7, "taper": lorenz.ring_taper(40, 7.28)}
    error = lorenz.error(filtered(model, data, **options).mean, truth, 100)
    # DAPPER prints 0.22, and 0.41 for the best method without an ensemble.
    assert error < 0.3
    smoothed = ssm.smooth(model, data, method="ensemble", key=0, **options)
    assert lorenz.error(smoothed.smoothed_mean, truth, 100) < error


def test_the_check_of_innovations_passes_heavy_tails_and_finds_one_lost_column():
    rows, columns = 300, 200
    innovations = stats.t(3).rvs((rows, columns), random_state=0) / 3**0.5
    innovations[::7] = np.nan
    model = written(lambda x, u: x)
    problem = prepare(model, ssm.Data.from_arrays({"y": innovations}))
    settings = ensemble_checks.settings_of(problem, 10, None, None)
    ensemble_checks.warn_if_lost(problem, settings, innovations)
    innovations[128:192, 17] *= 10
    with pytest.warns(ssm.ReliabilityWarning, match=r"time 1[2-8]\d: .* of 'y\[17\]'"):
        ensemble_checks.warn_if_lost(problem, settings, innovations)


@pytest.mark.parametrize("run", [ssm.kalman_filter, ssm.smooth])
def test_under_a_sparse_taper_no_array_or_program_grows_faster_than_the_state(run, on_cpu):
    def traced(size):
        system, taper = LORENZ_96._replace(size=size), lorenz.ring_taper(size, 7.28)
        model, data = system.model(), ssm.Data.from_arrays({"y": np.ones((2, size))})
        options = {"method": "ensemble", "num_members": 7, "taper": taper}
        program = jax.make_jaxpr(lambda key: run(model, data, key=key, **options))(0)
        return [e for each in walk.nested_programs(program) for e in walk.equations(each)]

    equations = traced(size := 2000)
    assert len(equations) < size
    assert max(atom.aval.size for each in equations for atom in each.outvars) < 100 * size


@pytest.mark.validate
@pytest.mark.parametrize("is_tuned", [True, False])
@pytest.mark.parametrize("name", lorenz.ENSEMBLES)
def test_the_errors_are_within_a_tenth_of_those_that_dapper_prints(name, is_tuned, recwarn):
    system, members, inflation, half_width, printed = lorenz.ENSEMBLES[name]
    options = {"num_members": members, "inflation": inflation if is_tuned else None}
    options["taper"] = half_width and lorenz.ring_taper(system.size, half_width)
    model, errors = system.model(), []
    for seed in range(9):
        truth, y = system.simulated(1100, seed)
        found = filtered(model, ssm.Data.from_arrays({"y": y}), seed, **options)
        errors.append(lorenz.error(found.mean, truth, 100))
    # A printed figure is of one run that kept the state, and a tuned filter does not always.
    assert (np.median(errors) if is_tuned else np.mean(errors)) < 1.1 * printed


@pytest.mark.validate
def test_the_backward_pass_gains_on_the_filter_in_chaos(recwarn):
    truth, y = LORENZ_63.simulated(1000, 0)
    model, data = LORENZ_63.model(), ssm.Data.from_arrays({"y": y})
    smoothed = ssm.smooth(model, data, method="ensemble", key=0).smoothed_mean
    assert lorenz.error(smoothed, truth, 100) < lorenz.error(filtered(model, data).mean, truth, 100)


@pytest.mark.parametrize(
    ("run", "options", "message"),
    [
        (ssm.kalman_filter, {"inflation": 0.02}, "at least 1, such as 1.02"),
        (ssm.kalman_filter, {"inflation": "adaptive"}, "None to adapt"),
        (ssm.kalman_filter, {"taper": np.ones((3, 2))}, r"shape \(2, 3\)"),
        (ssm.kalman_filter, {"taper": np.eye(2, 3) * 4}, r"taper\[0, 0\] is 4.*gaspari_cohn"),
        (ssm.kalman_filter, {"taper": np.full((2, 3), np.nan)}, "is nan"),
        (ssm.kalman_filter, {"taper": np.zeros((2, 3))}, "0 everywhere"),
        (ssm.kalman_filter, {"inflation": 1.1, "method": "extended"}, "inflation= is for"),
        (ssm.smooth, {"lag": 3, "method": "kalman"}, "lag= is for"),
        (ssm.smooth, {"lag": -1}, "lag must be"),
        (ssm.smooth, {"num_members": 1}, "num_members must be"),
        (ssm.smooth, {"proposal": "auto"}, "proposal= is for"),
    ],
)
def test_bad_options_are_refused_by_name(run, options, message):
    with pytest.raises(ValueError, match=message):
        run(LAGGED, LAGGED_DATA, **{"method": "ensemble", "key": 0} | options)
