"""Ways to draw from a posterior, by family. Each returns a plain `Sample`."""
