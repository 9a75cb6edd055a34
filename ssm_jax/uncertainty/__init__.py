"""Partitions forecast variance among initial conditions, parameters, drivers and process error."""
