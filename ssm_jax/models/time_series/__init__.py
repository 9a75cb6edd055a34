"""Structural time series: a level, with a slope, a season, a cycle and regressors."""
