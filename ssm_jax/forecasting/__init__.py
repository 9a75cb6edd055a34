"""Futures: the one simulator, forecasts, and their summaries and exports."""
