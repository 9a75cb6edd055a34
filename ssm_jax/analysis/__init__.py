"""`ssm.Analysis` and `ssm.report`: fit a specification, forecast it, and write the results."""
