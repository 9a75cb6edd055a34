"""Covariates are inputs with a table and times of their own, interpolated to any time."""
