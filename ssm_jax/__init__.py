"""Particle filters and SMC for Bayesian state-space models, in JAX.

What docs/api.md lists is public. Every other module and member is internal, and may change.
Each name is imported when it is first used.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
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
    from ssm_jax.filters.forward_filter import forward_filter
    from ssm_jax.filters.kalman_filter import kalman_filter
    from ssm_jax.filters.particle_filter import particle_filter
    from ssm_jax.filters.smoothing import smooth
    from ssm_jax.fitting.compare import compare
    from ssm_jax.fitting.fit import fit
    from ssm_jax.fitting.methods.correlated import CorrelatedPMMH
    from ssm_jax.fitting.methods.hmc import HMC
    from ssm_jax.fitting.methods.importance import Importance
    from ssm_jax.fitting.methods.pgas import PGAS
    from ssm_jax.fitting.methods.pmmh import PMMH
    from ssm_jax.fitting.methods.smc import SMC
    from ssm_jax.fitting.methods.smc2 import SMC2
    from ssm_jax.fitting.plug_in import LogDensity, log_density, numpyro_factor
    from ssm_jax.fitting.posterior import Posterior, posterior
    from ssm_jax.fitting.result import Fit
    from ssm_jax.forecasting.actions import Action
    from ssm_jax.forecasting.forecast import Forecast, forecast
    from ssm_jax.forecasting.future_rows import Ensemble
    from ssm_jax.forecasting.streaming import forecast_series
    from ssm_jax.forecasting.synthetic import simulate
    from ssm_jax.io.table import read_table
    from ssm_jax.loading import load
    from ssm_jax.maximum_likelihood.cloning import Cloning
    from ssm_jax.maximum_likelihood.gradient_ascent import Gradient
    from ssm_jax.maximum_likelihood.if2 import IF2
    from ssm_jax.maximum_likelihood.mle import mle
    from ssm_jax.maximum_likelihood.result import MaximumLikelihood
    from ssm_jax.numerics.processes import join_processes
    from ssm_jax.uncertainty.partition import Partition, partition

__version__ = "0.2.0"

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
    "Posterior",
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
    "posterior",
    "read_table",
    "scenarios",
    "simulate",
    "smooth",
    "sweep",
]
_HOMES = {
    "backtest": "checks.backtesting",
    "combine": "checks.combining",
    "Auxiliary": "core.auxiliary.data_set",
    "Covariates": "core.covariates.curves",
    "Data": "core.data",
    "Model": "core.model",
    "Exact": "core.modules",
    "Observation": "core.modules",
    "Process": "core.modules",
    "Scalar": "core.modules",
    "param": "core.parameters",
    "Row": "core.row",
    "Goal": "decisions.goals",
    "Scenarios": "decisions.scenarios",
    "scenarios": "decisions.scenarios",
    "Sweep": "decisions.sweep",
    "sweep": "decisions.sweep",
    "DataError": "errors",
    "DataWarning": "errors",
    "ModelError": "errors",
    "ReliabilityWarning": "errors",
    "forward_filter": "filters.forward_filter",
    "kalman_filter": "filters.kalman_filter",
    "particle_filter": "filters.particle_filter",
    "smooth": "filters.smoothing",
    "compare": "fitting.compare",
    "fit": "fitting.fit",
    "LogDensity": "fitting.plug_in",
    "log_density": "fitting.plug_in",
    "numpyro_factor": "fitting.plug_in",
    "Fit": "fitting.result",
    "Action": "forecasting.actions",
    "Forecast": "forecasting.forecast",
    "forecast": "forecasting.forecast",
    "Ensemble": "forecasting.future_rows",
    "forecast_series": "forecasting.streaming",
    "simulate": "forecasting.synthetic",
    "read_table": "io.table",
    "load": "loading",
    "Cloning": "maximum_likelihood.cloning",
    "Gradient": "maximum_likelihood.gradient_ascent",
    "IF2": "maximum_likelihood.if2",
    "mle": "maximum_likelihood.mle",
    "MaximumLikelihood": "maximum_likelihood.result",
    "join_processes": "numerics.processes",
    "HMC": "fitting.methods.hmc",
    "Posterior": "fitting.posterior",
    "posterior": "fitting.posterior",
    "Importance": "fitting.methods.importance",
    "CorrelatedPMMH": "fitting.methods.correlated",
    "PGAS": "fitting.methods.pgas",
    "PMMH": "fitting.methods.pmmh",
    "SMC": "fitting.methods.smc",
    "SMC2": "fitting.methods.smc2",
    "Partition": "uncertainty.partition",
    "partition": "uncertainty.partition",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'ssm_jax' has no attribute {name!r}", name=name)
    module = importlib.import_module(f"ssm_jax.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
