"""Analyses and rewrites of jaxprs. `walk.py` reads the equations, and the rest give it rules."""
