"""Calendars whose rows are not evenly spaced on the wall clock: time zones and working days."""
