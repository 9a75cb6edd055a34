"""Management actions, compared against a goal."""
