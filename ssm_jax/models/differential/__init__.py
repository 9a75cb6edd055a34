"""Processes in continuous time, and their solvers."""
