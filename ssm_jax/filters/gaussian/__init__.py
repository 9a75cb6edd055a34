"""Kalman filters and smoothers, and Gaussian approximations of other models."""
