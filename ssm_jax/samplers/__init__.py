"""The pure parts of the posterior samplers: target densities, proposals, moves and weights.

The drivers that run them in blocks, with checkpoints and warnings, are in `fitting.methods`.
"""
