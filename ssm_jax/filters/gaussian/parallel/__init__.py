"""The recursions over rows as associative scans, whose depth is log(rows), for accelerators."""
