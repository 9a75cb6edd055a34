"""The default engine: importance sampling from a normal approximation of the path."""
