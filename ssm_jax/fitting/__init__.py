"""`ssm.fit` and `Fit`: the choice of a method, updates, and batches of series."""
