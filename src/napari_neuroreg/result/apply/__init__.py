"""Carrying images, points, arbors and meshes through a registration."""
