"""Compares management actions by their forecasts, and by their probability of meeting a goal."""
