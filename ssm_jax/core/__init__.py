"""The definitions of models, parameters and data, and the checks that fit them together.

The public names are exported by `ssm_jax`.
"""
