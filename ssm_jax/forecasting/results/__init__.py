"""What is made of a forecast's draws: sums, and tables for other programs."""
