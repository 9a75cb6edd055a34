"""`models.dynamic_factors` and the Kalman filters that serve it, against statsmodels and SciPy."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.statespace.mlemodel import MLEModel

import ssm_jax as ssm
from benchmarks.reference_models import factor_model
from ssm_jax import dist, models
from ssm_jax.core.problem import prepare
from ssm_jax.filters.gaussian import kalman_likelihood
from ssm_jax.fitting.methods import convergence

COLUMNS = list("abcd")
Y = factor_model.simulated(40, 4, 2) * [1, 10, 100, 1000] + 5000
RAIN = np.cos(np.arange(40.0))


def table(y=Y, **others):
    return ssm.Data.from_arrays(dict(zip(COLUMNS, y.T, strict=True)) | others)


def by_statsmodels(y, loadings, mean, sigma_obs, transition=None):
    unit = np.eye(loadings.shape[1])
    model = MLEModel(y - mean, len(unit))
    model["design"], model["obs_cov"] = loadings, np.diag(np.square(sigma_obs))
    model["transition"] = unit if transition is None else transition
    model["selection"] = model["state_cov"] = unit
    model.initialize_known(0 * unit[0], 5 * unit * (transition is not None))
    model.ssm.tolerance = 0
    return model.ssm


def test_the_plain_filter_has_the_likelihood_and_gradient_of_statsmodels():
    model = models.dynamic_factors(COLUMNS, 2, autoregressive=True, drivers="rain")
    problem = prepare(model, table(rain=RAIN))
    space = problem.model.space
    constrain = jax.jit(lambda position: space.constrain(position)[0])

    def ours(position):
        fixed = problem.model.with_params(constrain(position))
        return kalman_likelihood.plain_terms(fixed, problem.rows).sum()

    def theirs(position):
        params = jax.device_get(constrain(position))
        y = Y - np.outer(RAIN - RAIN.mean(), params.pop("effect_rain"))
        return by_statsmodels(y, **params).loglike()

    at = np.asarray(eqx.filter_jit(space.typical)()[0]) + np.random.default_rng(0).normal(
        0, 0.2, space.size
    )
    value, gradient = jax.jit(jax.value_and_grad(ours))(at)
    slopes = [(theirs(at + step) - theirs(at - step)) / 2e-5 for step in 1e-5 * np.eye(space.size)]
    np.testing.assert_allclose(value, theirs(at), rtol=1e-10)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-6)


def test_a_state_of_tens_of_numbers_has_the_likelihood_of_statsmodels():
    rng, y = np.random.default_rng(0), factor_model.simulated(5, 21, 20)
    given = {"loadings": rng.normal(size=(21, 20)), "mean": 0.3, "sigma_obs": np.full(21, 0.5)}
    given["transition"] = rng.normal(0, 0.2, (20, 20))
    data = ssm.Data.from_arrays({f"y{n}": column for n, column in enumerate(y.T)})
    model = models.dynamic_factors([f"y{n}" for n in range(21)], 20, **given)
    expected = by_statsmodels(y, **given).loglike()
    np.testing.assert_allclose(ssm.kalman_filter(model, data).log_likelihood, expected, rtol=1e-10)


def test_the_loadings_are_triangular_from_their_anchors_under_a_proper_prior():
    model = models.dynamic_factors(COLUMNS, 2, anchors=["c", "a"], mean=0.0, sigma_obs=1.0)
    space = model.with_defaults(table()).space
    position = np.random.default_rng(0).normal(size=7)
    params, log_prior = eqx.filter_jit(space.constrain)(position)
    changes = [np.sqrt(np.mean(np.diff(y[np.isfinite(y)]) ** 2)) for y in Y.T]
    scaled = (np.asarray(params["loadings"]) / np.c_[changes])[[2, 0, 1, 3]]
    anchors, others = np.diag(scaled), scaled[np.tril_indices(4, -1, 2)]
    assert scaled[0, 1] == 0 and (anchors > 0).all()
    expected = (stats.halfnorm.logpdf(anchors) + np.log(anchors)).sum() + stats.norm.logpdf(
        others
    ).sum()
    np.testing.assert_allclose(log_prior, expected)
    np.testing.assert_allclose(eqx.filter_jit(space.unconstrain)(params), position)


def test_a_column_of_noise_is_no_anchor():
    rng = np.random.default_rng(0)
    y = np.outer(rng.normal(size=40).cumsum(), [0, 0.2, -1, 0.2]) + rng.normal(size=(40, 4))
    (entry, *_) = (
        models.dynamic_factors(COLUMNS).with_defaults(table(y * [1e3, 1, 1, 1])).space.entries
    )
    assert entry.prior.order[2, 0] == 1 and entry.init[2, 0] > 0 > entry.init[1, 0]


def test_a_zero_by_construction_raises_no_doubt():
    loadings = np.tril(np.random.default_rng(0).normal(size=(4, 500, 2, 2)))
    assert len(convergence.SiteDiagnostics.of_final({"loadings": loadings}, {}).table()) == 3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"factors": 4}, "at least 5 distinct columns"),
        ({"family": "gauss"}, "is unknown"),
        ({"anchors": ["z"]}, "anchors takes 1 of the columns"),
        ({"loadings": np.ones(4)}, r"needs \(4, 1\)"),
        ({"mean": dist.Normal()}, "wrap its prior"),
        ({"family": "poisson", "sigma_obs": 1.0}, "Counts have no sigma_obs"),
        ({"effect_rain": 1.0}, "takes no 'effect_rain'"),
    ],
)
def test_bad_arguments_are_refused(options, words):
    with pytest.raises(ssm.ModelError, match=words):
        models.dynamic_factors(COLUMNS, **options)


@pytest.mark.parametrize("value", [3.0, np.nan])
def test_a_column_that_never_changes_is_named(value):
    with pytest.raises(ssm.DataError, match="Column 'b' has no two values that differ"):
        models.dynamic_factors(COLUMNS).with_defaults(table(np.where([0, 1, 0, 0], value, Y)))


@pytest.mark.slow
def test_the_maximum_and_its_forecast_are_those_of_statsmodels():
    rng = np.random.default_rng(0)
    trends = rng.normal(size=(80, 2)).cumsum(axis=0)
    y = (trends @ [[1, -0.5, 0.8, 0.3], [0, 0.7, -0.6, 0.5]] + rng.normal(size=(80, 4))) * [
        1,
        10,
        100,
        1000,
    ]
    y[rng.random(y.shape) < 0.1] = np.nan
    best = ssm.mle(models.dynamic_factors(COLUMNS, 2), table(y), progress=False, key=0)
    assert not best.doubts
    estimate = {name: np.asarray(value) for name, value in best.estimate.items()}
    np.testing.assert_allclose(by_statsmodels(y, **estimate).loglike(), best.log_likelihood)
    for name, value in estimate.items():
        for index, change in (
            (i, c) for i in zip(*value.nonzero(), strict=True) for c in (0.98, 1.02)
        ):
            (moved := value.copy())[index] *= change
            assert by_statsmodels(y, **estimate | {name: moved}).loglike() < best.log_likelihood
    last = by_statsmodels(y, **estimate).filter().filtered_state[:, -1]
    found = (
        ssm.forecast(best, horizon=1, progress=False, key=0).summary().droplevel(-1).loc[COLUMNS]
    )
    # The draws of the parameters move the mean by far less than its sd.
    assert (
        abs(found["mean"] - estimate["mean"] - estimate["loadings"] @ last) < 0.2 * found["sd"]
    ).all()
