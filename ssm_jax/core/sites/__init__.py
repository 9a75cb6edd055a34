"""What sets the sites of a table apart, and what joins them."""
