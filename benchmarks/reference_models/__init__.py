"""Three published posteriors, each written for ssm_jax, JAGS and NumPyro.

Every module has `NAMES` (the parameters), `table()`, `for_ssm_jax(table)` giving a model and its
data, `JAGS` and `for_jags(table)` giving its data and start, and `for_numpyro(table)` giving a
model and its start. The NumPyro models are vectorised over time, which is far faster than a scan.

`lorenz` is of another kind: it holds the twin experiments of data assimilation.
"""
