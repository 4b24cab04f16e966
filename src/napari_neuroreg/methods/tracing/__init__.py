"""Neurite segmentation, and tracing from it."""
