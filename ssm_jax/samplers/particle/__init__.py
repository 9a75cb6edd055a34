"""Proposals and conditional densities for particle MCMC."""
