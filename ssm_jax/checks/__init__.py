"""Model checking: predictive checks, residuals, backtests, a score, and prior-posterior overlap."""

from ssm_jax.checks.backtesting import Backtest
from ssm_jax.checks.overlap import prior_overlap
from ssm_jax.checks.predictive import PredictiveCheck, posterior_predictive, prior_predictive
from ssm_jax.checks.residual import Residuals, residuals
from ssm_jax.checks.sample_crps import crps

__all__ = [
    "Backtest",
    "PredictiveCheck",
    "Residuals",
    "crps",
    "posterior_predictive",
    "prior_overlap",
    "prior_predictive",
    "residuals",
]
