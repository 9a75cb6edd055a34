"""Particle filters: the one Feynman-Kac loop, and its adapters."""
