"""The removable variance of the bison's forecast, against nested simulation."""

import numpy as np
import pytest

import ssm_jax as ssm
from tests import cases

NAMES = ("initial", "parameter[r]", "parameter[b]", "parameter[b1]", "parameter[sigma]")
OUTER, INNER = 20_000, 20


@pytest.mark.validate
def test_the_bison():
    # Nested runs must draw from the posterior given any part of it, so a normal stands in for it.
    model, data, inputs = cases.bison()
    fit, rng = ssm.fit(model, data, progress=False, key=0), np.random.default_rng(0)
    r, b, b1, sigma = (fit.params[name].ravel() for name in ("r", "b", "b1", "sigma"))
    draws = np.stack([np.log(fit.final_state.ravel()), r, b, b1, np.log(sigma)])
    mean, covariance = draws.mean(axis=1), np.cov(draws)
    snow = inputs["snow"].members.loc[2011:2017].to_numpy()

    def nested(known, is_driver_known=False):
        outer, inner = (rng.multivariate_normal(mean, covariance, (OUTER, n)) for n in (1, INNER))
        gain = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known])
        z, r, b, b1, log_sigma = np.moveaxis(inner + (outer - inner)[..., known] @ gain, -1, 0)
        member = rng.integers(snow.shape[1], size=(OUTER, 1 if is_driver_known else INNER))
        z, shares = np.exp(z), []
        for removal, own in zip(inputs["removal"], snow, strict=False):
            m = np.log(np.maximum(z - removal, 1))
            z = rng.lognormal(m + r + b * m + b1 * own[member], np.exp(log_sigma))
            shares.append(1 - z.var(axis=1, ddof=1).mean() / z.var())
        return np.array(shares)

    z, r, b, b1, log_sigma = rng.multivariate_normal(mean, covariance, 20_000).T
    params = {"r": r, "b": b, "b1": b1, "sigma": np.exp(log_sigma), "kappa": np.full(len(z), 20.0)}
    normal = ssm.Fit.from_draws(model, data, params=params, final_state=np.exp(z))
    found = ssm.removable_variance(normal, horizon=7, inputs=inputs, key=1)
    exact = {name: nested([place]) for place, name in enumerate(NAMES)}
    exact |= {"parameter": nested([1, 2, 3, 4]), "driver": nested([], True)}
    for name, shares in exact.items():
        print(name, found[name].to_numpy().round(3), shares.round(3))
        # The nested shares have an error of at most 0.003.
        assert (abs(found[name] - shares) < 4 * np.hypot(found.mcse[name], 0.003)).all(), name
    assert found.mcse.max(axis=None) < 0.01
