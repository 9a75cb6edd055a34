"""`make gpu-check`: what XLA's GPU compiler makes of our calls, with no GPU present."""
