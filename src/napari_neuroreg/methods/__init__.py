"""The algorithms. None of them knows of a registration or of a result folder."""
