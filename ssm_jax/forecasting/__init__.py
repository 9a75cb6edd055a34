"""Simulation, forecasts, the partition of their variance, and the comparison of actions."""
