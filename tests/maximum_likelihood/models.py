"""Models and plain SciPy answers that the maximum-likelihood tests share."""

import warnings

import numpy as np
from scipy import optimize
from statsmodels.tools.numdiff import approx_hess3

import ssm_jax as ssm
from ssm_jax import dist


def real(sd=3.0):
    return ssm.param(dist.Normal(0, sd))


def positive(scale=1.0):
    return ssm.param(dist.HalfNormal(scale))


class Sum(ssm.Process):
    """Only a + b matters."""

    a: ssm.Scalar
    b: ssm.Scalar
    sigma: ssm.Scalar

    def initial(self, u):
        return dist.Normal(1.0, 0.8)

    def step(self, x, u):
        return dist.Normal(self.a + self.b + 0.7 * x, self.sigma)


def maximum(log_likelihood, start):
    """The place and height of the maximum, and the covariance from the observed information."""
    options = {"xatol": 1e-7, "fatol": 1e-10}
    found = optimize.minimize(
        lambda x: -log_likelihood(*x), start, method="Nelder-Mead", options=options
    )
    hessian = approx_hess3(found.x, lambda x: -log_likelihood(*x))
    return found.x, -found.fun, np.linalg.inv(hessian)


def mle_despite_doubts(*args, **options):
    """For a test that reads `doubts` itself. Each of them must have been a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ssm.ReliabilityWarning)
        result = ssm.mle(*args, progress=False, **options)
    raised = [str(w.message) for w in caught if w.category is ssm.ReliabilityWarning]
    assert raised == list(result.doubts)
    print(result)
    return result
