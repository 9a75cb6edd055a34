"""What the command does with many series at once."""
