"""Forecasts from a fit: future inputs and actions, simulation in chunks, summaries and exports."""
