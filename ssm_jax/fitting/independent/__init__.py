"""Fits many independent series, which share no parameter, as one batch."""
