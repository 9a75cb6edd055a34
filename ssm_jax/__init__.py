"""Particle filters and SMC for Bayesian state-space models, in JAX.

What docs/api.md lists is public. Every other module and member is internal, and may change.
"""

from ssm_jax import checks, datasets, dist, filters, models, plot
from ssm_jax.checks.backtesting import backtest
from ssm_jax.checks.combining import combine
from ssm_jax.core.auxiliary.data_set import Auxiliary
from ssm_jax.core.covariates.curves import Covariates
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.modules import Exact, Observation, Process, Scalar
from ssm_jax.core.parameters import param
from ssm_jax.core.row import Row
from ssm_jax.decisions.goals import Goal
from ssm_jax.decisions.scenarios import Scenarios, scenarios
from ssm_jax.decisions.sweep import Sweep, sweep
from ssm_jax.errors import DataError, DataWarning, ModelError, ReliabilityWarning
from ssm_jax.filters.discrete.forward_filter import forward_filter
from ssm_jax.filters.gaussian.kalman_filter import kalman_filter
from ssm_jax.filters.particle.particle_filter import particle_filter
from ssm_jax.filters.smoothing import smooth
from ssm_jax.fitting.compare import compare
from ssm_jax.fitting.fit import fit
from ssm_jax.fitting.plug_in import LogDensity, log_density, numpyro_factor
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.actions import Action
from ssm_jax.forecasting.forecast import Forecast, forecast
from ssm_jax.forecasting.future_rows import Ensemble
from ssm_jax.forecasting.results.streaming import forecast_series
from ssm_jax.forecasting.synthetic import simulate
from ssm_jax.io.table import read_table
from ssm_jax.loading import load
from ssm_jax.maximum_likelihood.cloning import Cloning
from ssm_jax.maximum_likelihood.gradient_ascent import Gradient
from ssm_jax.maximum_likelihood.if2 import IF2
from ssm_jax.maximum_likelihood.mle import mle
from ssm_jax.maximum_likelihood.result import MaximumLikelihood
from ssm_jax.numerics.processes import join_processes
from ssm_jax.samplers.gradient.hmc import HMC
from ssm_jax.samplers.importance.importance import Importance
from ssm_jax.samplers.particle.correlated import CorrelatedPMMH
from ssm_jax.samplers.particle.pgas import PGAS
from ssm_jax.samplers.particle.pmmh import PMMH
from ssm_jax.samplers.sequential.smc import SMC
from ssm_jax.samplers.sequential.smc2 import SMC2
from ssm_jax.uncertainty.partition import Partition, partition

__version__ = "0.1.0"

__all__ = [
    "HMC",
    "IF2",
    "PGAS",
    "PMMH",
    "SMC",
    "SMC2",
    "Action",
    "Auxiliary",
    "Cloning",
    "CorrelatedPMMH",
    "Covariates",
    "Data",
    "DataError",
    "DataWarning",
    "Ensemble",
    "Exact",
    "Fit",
    "Forecast",
    "Goal",
    "Gradient",
    "Importance",
    "LogDensity",
    "MaximumLikelihood",
    "Model",
    "ModelError",
    "Observation",
    "Partition",
    "Process",
    "ReliabilityWarning",
    "Row",
    "Scalar",
    "Scenarios",
    "Sweep",
    "backtest",
    "checks",
    "combine",
    "compare",
    "datasets",
    "dist",
    "filters",
    "fit",
    "forecast",
    "forecast_series",
    "forward_filter",
    "join_processes",
    "kalman_filter",
    "load",
    "log_density",
    "mle",
    "models",
    "numpyro_factor",
    "param",
    "particle_filter",
    "partition",
    "plot",
    "read_table",
    "scenarios",
    "simulate",
    "smooth",
    "sweep",
]
