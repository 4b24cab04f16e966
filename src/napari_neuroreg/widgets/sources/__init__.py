"""Choosing an input among the viewer's layers and files."""
