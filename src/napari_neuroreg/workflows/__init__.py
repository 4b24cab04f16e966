"""Whole jobs, from inputs to saved results."""
