"""Data beside the time series, whose likelihood depends on the parameters alone."""
