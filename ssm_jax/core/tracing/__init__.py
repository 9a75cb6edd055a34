"""What is learned by tracing the user's code: its identity, its indices and what it feeds on."""
