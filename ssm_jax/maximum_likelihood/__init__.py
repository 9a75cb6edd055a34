"""Maximum likelihood: data cloning, iterated filtering and gradients."""
