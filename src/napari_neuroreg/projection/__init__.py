"""Turning movies and volumes into the planes that are matched."""
