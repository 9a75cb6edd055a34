"""The `ssm-jax` command."""

from ssm_jax.cli.program import main

__all__ = ["main"]
