"""Bayesian fitting: `ssm.fit` and its result, the choice of a method, and updates by new rows."""
