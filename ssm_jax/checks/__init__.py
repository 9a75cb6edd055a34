"""Model checking: predictive checks, residuals, backtests, and prior-posterior overlap."""

from ssm_jax.checks.backtesting import Backtest
from ssm_jax.checks.overlap import prior_overlap
from ssm_jax.checks.predictive import PredictiveCheck, posterior_predictive, prior_predictive
from ssm_jax.checks.residual import Residuals, residuals

__all__ = [
    "Backtest",
    "PredictiveCheck",
    "Residuals",
    "posterior_predictive",
    "prior_overlap",
    "prior_predictive",
    "residuals",
]
