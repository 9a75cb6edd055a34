"""What is learned by tracing the user's code: its cache key, and checks made before any fit."""
