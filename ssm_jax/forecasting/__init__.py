"""Simulation, forecasts and the partition of their variance."""
