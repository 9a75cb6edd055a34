"""Particle methods that use a model's structure: fixed parts, linear parts, and sites."""
