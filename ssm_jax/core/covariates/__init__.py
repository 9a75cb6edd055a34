"""Inputs that are known at all times, from a table with times of its own."""
