"""Compiled programs that outlive their process. docs/waiting.md gives the rules."""
