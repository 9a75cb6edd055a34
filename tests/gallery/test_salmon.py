import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as nd
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS

from ssm_jax.fitting.methods.diagnostics import effective_sample_size
from tests.gallery import pages
from tests.outside import assert_agrees

PRIORS = {
    "r_typical": nd.Normal(0, 0.2),
    "r_spread": nd.HalfNormal(0.1),
    "sigma": nd.HalfNormal(0.5),
    "sd_year": nd.HalfNormal(0.5),
    "size": nd.LogNormal(1, 1),
}


@pytest.mark.validate
@pytest.mark.usefixtures("optimised")
def test_the_posterior_is_that_of_numpyro():
    page = pages.run("salmon")
    y = page.table.pivot(index="river", columns="year", values="fish").to_numpy()

    def model():
        typical, spread, sigma, sd_year, size = (numpyro.sample(*each) for each in PRIORS.items())
        z = numpyro.sample("z", nd.Normal().expand((len(y) + 1, y.shape[1])))
        steps = typical + spread * z[1:, :1] + sd_year * z[0, 1:] + sigma * z[1:, 1:]
        first = numpyro.sample("first", nd.Normal(8, 2.5).expand((len(y), 1)))
        counts = nd.NegativeBinomial2(jnp.exp(jnp.hstack([first, steps]).cumsum(axis=1)), size)
        numpyro.sample("y", counts.mask(~np.isnan(y)), obs=np.nan_to_num(y))

    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=6000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws = {name: np.asarray(mcmc.get_samples(True)[name]) for name in PRIORS}
    theirs = {
        n: (x.mean(), x.std(), effective_sample_size(x, rank=False)) for n, x in draws.items()
    }
    expected = pd.DataFrame(theirs, ["mean", "sd", "ess"], dtype=float).T
    assert_agrees({name: page.fit.params[name] for name in PRIORS}, expected)
