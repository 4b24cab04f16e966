"""Simulated neurons, whose true trees are known."""
