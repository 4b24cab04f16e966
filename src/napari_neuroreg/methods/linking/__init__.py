"""Linking the cells of many registered datasets into neurons."""
