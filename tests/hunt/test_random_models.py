"""On small random models, every route to an answer agrees with an exact one that had no part in it.

The first seeds run in every build. `SSM_JAX_HUNT=100:200` runs those seeds instead of the rest.
"""

import os

import jax
import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax import dist
from tests.hunt import finite, gaussian
from tests.hunt.gaussian import AHEAD, DRIFT, DRIFT_SD, ROWS

RUNS, DRAWS = 32, 4000
# In standard errors. A hunt makes thousands of comparisons.
LIMIT = 5


def seeds(quick=0, slow=0, whole=12):
    if hunt := os.environ.get("SSM_JAX_HUNT"):
        return pytest.mark.parametrize("seed", range(*map(int, hunt.split(":"))))
    marks = [()] * quick + [pytest.mark.slow] * slow + [pytest.mark.validate] * whole
    return pytest.mark.parametrize(
        "seed", [pytest.param(n, marks=m) for n, m in enumerate(marks[:whole])]
    )


def on_real_rows(case, values):
    """From `(..., [sites,] rows)`."""
    real = case.data.real_rows
    return np.asarray(values, float)[..., real]


def assert_draws_have(draws, mean, sd, effective):
    """Their mean, and their variance as a mean of squares."""
    np.testing.assert_array_less(abs(draws.mean(0) - mean), LIMIT * sd / effective**0.5 + 1e-5)
    squares = (draws - mean) ** 2
    # A rare regime may be in no draw. The squares then have its sd, which the draws cannot show.
    is_unseen = (draws == draws[0].round()).all(0)
    error = np.maximum(np.where(is_unseen, sd, squares.std(0)), sd**2) / effective**0.5
    np.testing.assert_array_less(abs(squares.mean(0) - sd**2), LIMIT * error + 1e-5)


def assert_unbiased(model, data, height, **options):
    def one(key):
        return ssm.particle_filter(model, data, store="likelihood", key=key, **options)

    ratios = np.exp(
        jax.vmap(one)(jax.random.split(jax.random.key(0), RUNS)).log_likelihood - height
    )
    assert abs(ratios.mean() - 1) < LIMIT * ratios.std() / RUNS**0.5 + 1e-4
    assert ratios.std() < 1


def exact_states(case):
    height, mean, sd = case.given_the_table(case.weights("a")[:, :ROWS])
    return height, *(on_real_rows(case, each.reshape(case.data.t.shape)) for each in (mean, sd))


@seeds(quick=1)
def test_the_kalman_smoother_is_exact_in_both_precisions(seed, precision):
    case = gaussian.Case(seed)
    (height, mean, sd), found = (
        exact_states(case),
        ssm.smooth(case.model(), case.data, method="kalman"),
    )
    tolerance = 1e-8 if precision == "float64" else 2e-4
    np.testing.assert_allclose(found.log_likelihood, height, atol=tolerance)
    for own, exact in ((found.smoothed_mean, mean), (found.smoothed_sd, sd)):
        np.testing.assert_allclose(on_real_rows(case, own["a"][..., 0]), exact, atol=tolerance)


@seeds()
@pytest.mark.parametrize("method", ["standard", "extended", "unscented"])
def test_kalman_filters_are_exact(seed, method):
    case = gaussian.Case(seed)
    found = ssm.kalman_filter(case.model(), case.data, method=method).log_likelihood
    np.testing.assert_allclose(found, exact_states(case)[0], atol=1e-8)


@seeds()
@pytest.mark.parametrize("proposal", [None, "auto", "twisted"])
def test_particle_filters_are_unbiased(seed, proposal):
    case = gaussian.Case(seed)
    try:
        assert_unbiased(case.model(), case.data, exact_states(case)[0], proposal=proposal)
    except ssm.ModelError as refusal:
        assert proposal and ("exact" in str(refusal) or "deterministic" in str(refusal))


@seeds(slow=1)
def test_simulations_follow_the_density(seed):
    case = gaussian.Case(seed)
    found = ssm.simulate(case.model(), case.data, draws=DRAWS, key=0).observations
    real = np.atleast_2d(case.data.real_rows)
    weights = np.concatenate([case.weights(name)[:, :ROWS][real] for name in case.columns])
    draws = np.hstack([on_real_rows(case, found[name]) for name in case.columns])
    root = np.linalg.cholesky(weights[:, 2:] @ weights[:, 2:].T)
    assert_draws_have(np.linalg.solve(root, (draws - weights[:, 0]).T).T, 0, 1, DRAWS)


@seeds(whole=4)
def test_one_fit_and_two_halves_give_the_exact_posterior_and_forecast(seed):
    case = gaussian.Case(seed)
    model, quiet = (
        case.model(ssm.param(dist.Normal(DRIFT, DRIFT_SD))),
        {"progress": False, "key": 0},
    )
    half = ssm.fit(model, case.data.until(ROWS // 2), **quiet)
    drift = np.pad([DRIFT, DRIFT_SD], (0, case.weights("y").shape[-1] - 2))
    ahead = case.weights("y")[:, ROWS:]
    inputs = {}
    for name in ("rain", "se"):
        own = [pd.Series(x, 1 + np.arange(len(x))) for x in getattr(case, name)]
        inputs[name] = dict(zip(case.data.sites, own, strict=True)) if case.data.sites else own[0]
    for fit in (ssm.fit(model, case.data, **quiet), half.update(case.data, **quiet)):
        # A fit that does not warn promises this many effective draws.
        assert_draws_have(fit.params["drift"].ravel(), *case.given_the_table(drift, False)[1:], 400)
        draws = ssm.forecast(fit, horizon=AHEAD, inputs=inputs, stream="y", **quiet).draws
        draws = draws[:, :-1] if case.data.sites else draws[:, None]
        assert_draws_have(draws, *case.given_the_table(ahead, False)[1:], 400)


def exact_regimes(case, sees=True):
    heights, *moments = zip(*(case.solved(n, sees) for n in range(len(case.lengths))), strict=True)
    return sum(heights), *map(np.concatenate, moments)


@seeds()
def test_discrete_filters_are_unbiased(seed, precision):
    case = finite.Case(seed)
    assert_unbiased(case.model(), case.data, exact_regimes(case)[0])


@seeds(slow=1)
def test_discrete_simulations_follow_the_density(seed):
    case = finite.Case(seed)
    states = ssm.simulate(case.model(), case.data, draws=DRAWS, key=0).states["now"]
    assert_draws_have(on_real_rows(case, states), *exact_regimes(case, sees=False)[1:], DRAWS)


@seeds()
def test_discrete_smoothers_give_the_exact_posterior(seed):
    case = finite.Case(seed)
    found = ssm.smooth(case.model(), case.data, num_particles=20_000, draws=1000, key=0)
    assert_draws_have(on_real_rows(case, found.paths["now"]), *exact_regimes(case)[1:], 700)
