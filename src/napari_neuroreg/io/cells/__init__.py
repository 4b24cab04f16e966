"""Cells, as segmentation tools write them."""
