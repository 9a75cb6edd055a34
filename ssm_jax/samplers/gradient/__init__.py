"""Samplers that follow gradients, and the densities that they work on."""
