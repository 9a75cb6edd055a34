"""Markov chains with a particle filter inside."""
