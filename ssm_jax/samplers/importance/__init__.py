"""The default engine: tempered SMC on an approximate likelihood, then exact importance weights."""
