"""Example tables, as pandas DataFrames."""

from ssm_jax.datasets.packaged import lynx, nile, tutorial_series

__all__ = ["lynx", "nile", "tutorial_series"]
