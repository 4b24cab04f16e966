"""Maps between coordinates, and the arithmetic of points, outlines, meshes and slabs."""
