"""The cache of compiled programs, in memory and on disk. docs/waiting.md gives its rules."""
