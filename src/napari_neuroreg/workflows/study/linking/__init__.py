"""The linking itself: datasets, the paths between them, votes on cells, and neurons."""
