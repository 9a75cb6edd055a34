"""The default engine: tempered SMC on an approximate likelihood, and weights that make it exact."""
