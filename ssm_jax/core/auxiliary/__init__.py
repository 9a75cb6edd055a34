"""Auxiliary data lie beside the time series. Their likelihood depends only on the parameters."""
