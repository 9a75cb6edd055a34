import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from tests import cases
from tests.outside import assert_agrees


class Marked(ssm.Observation):
    total: ssm.Scalar

    def observe(self, x, u):
        return dist.Binomial(jnp.floor(self.total), 0.9)


@pytest.mark.validate
def test_pmmh_rejects_a_proposal_under_which_every_particle_is_impossible():
    # The posterior is highest against the cliff at 10, so many proposals fall over it.
    model = ssm.Model(cases.AR1(), {"y": Marked(ssm.param(dist.Uniform(0, 30)))})
    fit = ssm.fit(model, cases.series(y=[9, 10, 9]), "pmmh", key=0)
    assert fit.params["total"].min() >= 10
    assert np.isfinite(fit.stats["log_likelihood_estimate"]).all()
    whole = np.arange(30)
    weights = stats.binom.pmf([[9], [10], [9]], whole, 0.9).prod(axis=0)
    mean = np.average(whole + 0.5, weights=weights)
    sd = np.sqrt(np.average((whole + 0.5 - mean) ** 2, weights=weights) + 1 / 12)
    assert_agrees(fit.params, pd.DataFrame({"mean": mean, "sd": sd}, ["total"]))
