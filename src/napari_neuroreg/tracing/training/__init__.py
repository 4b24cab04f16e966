"""Training the network that segments neurites."""
