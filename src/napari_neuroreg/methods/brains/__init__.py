"""Whole brains: a volume and a cortical surface, registered together."""
