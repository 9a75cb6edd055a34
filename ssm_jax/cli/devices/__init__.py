"""`ssm-jax check-device`."""
