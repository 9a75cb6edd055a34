"""The partition of forecast variance among its sources."""
