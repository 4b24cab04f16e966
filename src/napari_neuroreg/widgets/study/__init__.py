"""The dock in which the datasets of a study are linked, and its neurons are reviewed."""
