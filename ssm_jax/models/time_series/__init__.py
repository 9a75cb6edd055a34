"""Structural time series models, made of a level, a slope, a season, a cycle and regressors."""
