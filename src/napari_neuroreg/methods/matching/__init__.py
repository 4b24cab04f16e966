"""Finding and verifying corresponding points in two posed images."""
