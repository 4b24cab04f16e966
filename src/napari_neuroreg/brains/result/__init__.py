"""The result of registering two brains: its quality, its files, and warping by it."""
