"""Particle filters: one loop over a Feynman-Kac model, and a model for each kind of filter."""
