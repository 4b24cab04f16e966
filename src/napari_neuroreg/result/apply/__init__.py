"""Carrying images, points and cells through a registration."""
