"""Example tables, as pandas DataFrames. Each function's docstring gives its columns and credit."""

from ssm_jax.datasets.packaged import lynx, nile, tutorial_series
from ssm_jax.datasets.remote import bison, bison_climate, lynx_hare, measles_niger, wildebeest

__all__ = [
    "bison",
    "bison_climate",
    "lynx",
    "lynx_hare",
    "measles_niger",
    "nile",
    "tutorial_series",
    "wildebeest",
]
