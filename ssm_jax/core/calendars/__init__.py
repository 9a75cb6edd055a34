"""Times: reading their labels, the grid that they lie on, and the times that come next."""
