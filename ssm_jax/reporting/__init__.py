"""The command line's `report.html`: one file, with no scripts and no outside requests."""
