"""From a table and named options to data, a model and future inputs, with each choice noted."""
