"""Where a forecast's variance comes from, and how much of it new knowledge would remove."""
