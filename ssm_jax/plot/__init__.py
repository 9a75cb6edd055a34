"""Plots of results, readable in grey and by the colour-blind. Matplotlib loads on first use.

Each but `overview` draws on `ax`, by default a new figure's, and returns the axes. `site` and
`variable` choose one of several; by default the sites' total if there is one, or else the first.
"""

from ssm_jax.plot.checking import autocorrelation, backtest, predictive
from ssm_jax.plot.decisions import scenarios, sweep
from ssm_jax.plot.filtering import ess
from ssm_jax.plot.forecasts import forecast, overview
from ssm_jax.plot.likelihood import cloning
from ssm_jax.plot.partitions import partition

__all__ = [
    "autocorrelation",
    "backtest",
    "cloning",
    "ess",
    "forecast",
    "overview",
    "partition",
    "predictive",
    "scenarios",
    "sweep",
]
