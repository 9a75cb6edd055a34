"""Processes in continuous time (ODEs and SDEs), and their solvers."""
