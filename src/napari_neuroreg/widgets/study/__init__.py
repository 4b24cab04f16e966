"""The dock in which the neurons of a linked study are reviewed."""
