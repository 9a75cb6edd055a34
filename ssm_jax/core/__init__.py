"""Models, parameters and data. The public names are exported by `ssm_jax`."""
