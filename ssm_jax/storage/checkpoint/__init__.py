"""Checkpoints of long fits. docs/long-runs.md describes their layout and what is promised."""
