"""Fitting a warp of the volume together with one of the cortical sphere."""
