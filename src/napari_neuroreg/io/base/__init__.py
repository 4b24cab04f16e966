"""What every reader and writer shares: safe writes, size limits, lazy arrays and tables."""
