"""Leave-one-out checks of a stream of several columns, against the exact law of each value."""

import dataclasses

import arviz
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from tests import cases

DRAWS, ROWS = 8000, 4


def fitted(observe, y, paths):
    def still(self, *_):
        return dist.Normal(0.0, 0.5)

    model = cases.written(observe, stream=("a", "b"), initial=still, step=still)
    fit = ssm.Fit.from_draws(model, cases.series(a=y[:, 0], b=y[:, 1]), final_state=paths[:, -1])
    return dataclasses.replace(fit, states=paths[None])


@pytest.mark.parametrize("correlation", [pytest.param(0.0, marks=pytest.mark.slow), 0.7])
def test_one_value_is_left_out_at_a_time(correlation):
    errors, rng = np.array([[1, correlation], [correlation, 1]]), np.random.default_rng(0)
    y, total = np.array([[0.4, -0.6], [np.nan, 1.1], [-1.2, -0.3], [0.8, np.nan]]), errors + 0.25
    paths = np.empty((DRAWS, ROWS))
    for row, seen in enumerate(~np.isnan(y)):
        gain = np.linalg.solve(total[np.ix_(seen, seen)], np.full(seen.sum(), 0.25))
        paths[:, row] = rng.normal(gain @ y[row, seen], (0.25 - 0.25 * gain.sum()) ** 0.5, DRAWS)

    def observe(self, x, u):
        joint = dist.MultivariateNormal(jnp.full(2, x), jnp.asarray(errors))
        return joint if correlation else dist.Normal(x, 1.0)

    tree = fitted(observe, y, paths).to_arviz(by_column=True)
    slope = total[0, 1] / total[0, 0] * ~np.isnan(y[[0, 2, 3], 1])
    exact = stats.norm(slope * np.nan_to_num(y[[0, 2, 3], 1]), np.sqrt(1.25 * (1 - slope**2)))
    loo = arviz.loo(tree, var_name="a", pointwise=True, reff=1.0)
    found, own = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i, y[[0, 2, 3], 0]
    np.testing.assert_allclose(found, exact.logpdf(own), atol=3 / DRAWS**0.5)
    # The probability integral transform, which needs the three groups to line up.
    weights = np.exp(-tree.log_likelihood["a"])
    below = tree.posterior_predictive["a"] <= tree.observed_data["a"]
    pit = below.weighted(weights).mean(["chain", "draw"])
    np.testing.assert_allclose(pit, exact.cdf(own), atol=3 / DRAWS**0.5)


def test_columns_that_fix_each_other_stay_whole():
    fit = fitted(
        lambda *_: dist.Multinomial(5, jnp.full(2, 0.5)), np.array([[2, 3]]), np.zeros((4, 1))
    )
    with pytest.warns(ssm.ReliabilityWarning, match="'a\\+b' is kept whole"):
        assert list(fit.to_arviz(by_column=True).log_likelihood.data_vars) == ["a+b"]
