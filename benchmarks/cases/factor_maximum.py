"""The maximum likelihood of a factor model of 20 parameters, against statsmodels."""

import warnings

import numpy as np

from benchmarks import Case, Outcome, Run, Side
from benchmarks.cases.factor_posterior import COLUMNS, FACTORS, ROWS
from benchmarks.reference_models import factor_model


def with_ssm_jax() -> Run:
    import ssm_jax as ssm

    model, data = factor_model.by_hand(factor_model.simulated(ROWS, COLUMNS, FACTORS), FACTORS)
    # The starts end at mirror images.
    warnings.simplefilter("ignore", ssm.ReliabilityWarning)

    def run(seed: int) -> Outcome:
        best = ssm.mle(model, data, progress=False, key=seed)
        return Outcome(values={"log-likelihood": best.log_likelihood})

    return run


def with_statsmodels(starts: int) -> Run:
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    lower, unit = np.tril_indices(COLUMNS, 0, FACTORS), np.eye(FACTORS)

    class Factors(MLEModel):
        def update(self, params: np.ndarray, **options: object) -> None:
            phi, log_sd, free = np.split(
                super().update(params, **options), [FACTORS, -len(lower[0])]
            )
            design = np.zeros((COLUMNS, FACTORS), free.dtype)
            design[lower] = free
            self["design"], self["transition"] = design, np.diag(np.tanh(phi))
            self["obs_cov"] = np.diag(np.exp(2 * log_sd))

    model = Factors(factor_model.simulated(ROWS, COLUMNS, FACTORS), FACTORS)
    model["selection"] = model["state_cov"] = unit
    model.initialize_known(np.zeros(FACTORS), 4 * unit)
    good = np.r_[np.full(FACTORS, 0.9), np.full(COLUMNS, -0.7), 0.8 * np.equal(*lower)]

    def run(seed: int) -> Outcome:
        moves = np.random.default_rng(seed).normal(0, 0.3, (starts, len(good)))
        ends = [model.fit(x, maxiter=500, disp=False, return_params=True) for x in good + moves]
        best = model.smooth(max(ends, key=model.loglike))
        assert best.bse.size
        return Outcome(values={"log-likelihood": best.llf})

    return run


CASE = Case(
    title="Factor model, maximum",
    method="""The maximum likelihood of the same factor model, with standard errors, in float64.
        ssm_jax runs all of `ssm.mle` on its defaults: it searches for 8 starts, climbs from each,
        and draws 1,000 paths. statsmodels climbs an `MLEModel` by its default L-BFGS, from one
        good start or from 8, and smooths once.""",
    unit="fits",
    sides=[
        Side("ssm_jax", with_ssm_jax),
        Side("statsmodels, 1 start", with_statsmodels, settings={"starts": 1}, compiles=False),
        Side("statsmodels, 8 starts", with_statsmodels, settings={"starts": 8}, compiles=False),
    ],
    rounds=3,
    # Neither side has Monte Carlo error. This is the tolerance of their searches.
    allowance={"log-likelihood": 2e-3},
)
