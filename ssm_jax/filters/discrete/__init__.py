"""Exact filtering and smoothing of hidden Markov models, whose state takes a few values."""
