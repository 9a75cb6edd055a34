"""Reads tables from CSV, xlsx and Parquet files, in the many forms in which people save them."""

from ssm_jax.io.table.names import match_column
from ssm_jax.io.table.read import read_table

__all__ = ["match_column", "read_table"]
