"""The data of a registration, its fit, and how far that can be trusted."""
