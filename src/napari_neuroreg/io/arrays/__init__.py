"""Arrays in files: reading them lazily, within limits, and without running code."""
