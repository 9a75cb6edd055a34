"""Many series that share no parameter."""
