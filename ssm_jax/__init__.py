"""Particle filters and SMC for Bayesian state-space models, in JAX.

What docs/api.md lists is public. Every other module and member is internal, and may change.
"""

from ssm_jax import checks, datasets, dist, filters, models, plot
from ssm_jax.checks.backtesting import backtest
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.modules import Exact, Observation, Process, Scalar
from ssm_jax.core.parameters import param
from ssm_jax.core.row import Row
from ssm_jax.errors import DataError, DataWarning, ModelError, ReliabilityWarning
from ssm_jax.filters.kalman import kalman_filter
from ssm_jax.filters.particle import particle_filter
from ssm_jax.filters.smoothing import smooth
from ssm_jax.forecasting.actions import Action
from ssm_jax.forecasting.forecast import Forecast, forecast
from ssm_jax.forecasting.future import Ensemble
from ssm_jax.forecasting.goals import Goal
from ssm_jax.forecasting.partition import Partition, partition
from ssm_jax.forecasting.scenarios import Scenarios, scenarios
from ssm_jax.forecasting.simulation import simulate
from ssm_jax.forecasting.sweep import Sweep, sweep
from ssm_jax.inference.compare import compare
from ssm_jax.inference.correlated import CorrelatedPMMH
from ssm_jax.inference.fit import Fit
from ssm_jax.inference.fit_file import load
from ssm_jax.inference.fitting import fit
from ssm_jax.inference.hmc import HMC
from ssm_jax.inference.likelihood.cloning import Cloning
from ssm_jax.inference.likelihood.gradient import Gradient
from ssm_jax.inference.likelihood.if2 import IF2
from ssm_jax.inference.likelihood.maximise import mle
from ssm_jax.inference.likelihood.result import MaximumLikelihood
from ssm_jax.inference.pgas import PGAS
from ssm_jax.inference.plug_in import LogDensity, log_density, numpyro_factor
from ssm_jax.inference.pmmh import PMMH
from ssm_jax.inference.smc import SMC
from ssm_jax.inference.smc2 import SMC2
from ssm_jax.io.table import read_table
from ssm_jax.numerics.processes import join_processes

__version__ = "0.1.0"

__all__ = [
    "HMC",
    "IF2",
    "PGAS",
    "PMMH",
    "SMC",
    "SMC2",
    "Action",
    "Cloning",
    "CorrelatedPMMH",
    "Data",
    "DataError",
    "DataWarning",
    "Ensemble",
    "Exact",
    "Fit",
    "Forecast",
    "Goal",
    "Gradient",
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
    "compare",
    "datasets",
    "dist",
    "filters",
    "fit",
    "forecast",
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
