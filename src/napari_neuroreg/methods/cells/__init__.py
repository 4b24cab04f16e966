"""Finding cells, registering from them, and saying which is which."""
