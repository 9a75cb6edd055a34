"""Default fits against long JAGS runs."""

import numpy as np
import pytest

import ssm_jax as ssm
from tests import cases
from tests.outside import assert_agrees, by_row, reference

pytestmark = pytest.mark.validate
RUNS = [("auto", "float32"), ("auto", "float64"), ("hmc", "float64"), ("pmmh", "float64")]


@pytest.mark.parametrize(("method", "precision"), RUNS, indirect=["precision"])
def test_bison_and_its_partition(method, precision):
    model, data, inputs = cases.bison()
    fit = ssm.fit(model, data, method, key=0)
    assert_agrees(fit.params | by_row("z", fit.states), reference("bison_jags.csv"))
    expected = reference("bison_partition.csv")
    parts = ssm.partition(fit, horizon=7, inputs=inputs, draws=10**6, key=1)
    np.testing.assert_allclose(np.sqrt(parts.total), expected["total_sd"], rtol=0.03)
    np.testing.assert_allclose(parts.shares, expected[parts.shares.columns], atol=0.02)


@pytest.mark.parametrize(("method", "precision"), RUNS, indirect=["precision"])
def test_ricker_poisson(method, precision):
    fit = ssm.fit(*cases.ricker_poisson(), method, key=0)
    draws = {"a": fit.params["a"], "b": fit.params["b"]}
    draws["sigma_sq"] = np.exp(2 * fit.params["log_sigma"])
    assert_agrees(draws | by_row("x", fit.states, first=2), reference("ricker_poisson_jags.csv"))
