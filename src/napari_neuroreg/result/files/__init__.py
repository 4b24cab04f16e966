"""The result folder, and the other files that are written from a registration."""
