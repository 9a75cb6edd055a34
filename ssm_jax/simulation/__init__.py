"""Pure forward simulation, which `simulate`, `forecast`, `scenarios` and `partition` share."""
