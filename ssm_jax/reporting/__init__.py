"""Writes the HTML report of a fit: one file, with no scripts and no outside requests."""
