"""The simulator behind `simulate`, `forecast`, `scenarios` and `partition`. Pure."""
