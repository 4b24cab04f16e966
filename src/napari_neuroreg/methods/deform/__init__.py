"""Refining a placement by the images themselves: a shift field, and a diffeomorphism."""
