"""Registering whole brains from MRI. The core does not import this package."""
