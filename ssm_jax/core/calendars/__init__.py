"""Reads a table's times, finds the grid that they lie on, and gives the times that come next."""
