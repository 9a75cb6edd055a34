"""The Kalman family, and normal approximations of a model."""
