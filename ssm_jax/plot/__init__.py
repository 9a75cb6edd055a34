"""Plots of results, readable in grey and by the colour-blind. Matplotlib loads on first use."""

from ssm_jax.plot.forecasts import forecast, overview
from ssm_jax.plot.partitions import partition

__all__ = ["forecast", "overview", "partition"]
