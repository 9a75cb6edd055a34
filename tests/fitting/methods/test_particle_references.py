"""Particle Gibbs and correlated PMMH, on default settings, against long JAGS runs."""

import numpy as np
import pytest

import ssm_jax as ssm
from ssm_jax.fitting.methods.correlated_pmmh import CorrelatedPMMH
from ssm_jax.fitting.methods.pgas import PGAS
from tests import cases
from tests.outside import assert_agrees, by_row, reference

pytestmark = [pytest.mark.validate, pytest.mark.parametrize("method", [PGAS, CorrelatedPMMH])]


def test_the_bison_posterior(method):
    fit = ssm.fit(*cases.bison()[:2], method(), progress=False, key=0)
    assert_agrees(fit.params | by_row("z", fit.states), reference("bison_jags.csv"))


def test_the_ricker_poisson_posterior(method):
    fit = ssm.fit(*cases.ricker_poisson(), method(), progress=False, key=0)
    draws = {
        "a": fit.params["a"],
        "b": fit.params["b"],
        "sigma_sq": np.exp(2 * fit.params["log_sigma"]),
    }
    assert_agrees(draws | by_row("x", fit.states, first=2), reference("ricker_poisson_jags.csv"))
