"""States that take a few values, summed out exactly."""
