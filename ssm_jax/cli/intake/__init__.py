"""From the files that the flags name to the rows that are fitted, and the inputs that follow."""
