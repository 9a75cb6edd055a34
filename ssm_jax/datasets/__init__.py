"""Example tables, as pandas DataFrames. Each function's docstring gives its columns and credit.

Those that take `folder` are downloaded on first use, unless `folder` or `SSM_JAX_DATA` names a
folder that holds the original files.
"""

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
