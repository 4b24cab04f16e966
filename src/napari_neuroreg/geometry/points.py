"""Measures of a set of points."""

import numpy as np
import scipy

from ..model import Array

_SAME_POINT_UM = 0.01


def neighbour_distance(points: Array, rank: int = 1) -> float:
    """The median distance from a point to its `rank`th nearest."""
    points = np.unique(points, axis=0)
    if len(points) < 2:
        return 1.0
    return float(
        np.median(scipy.spatial.KDTree(points).query(points, [min(rank, len(points) - 1) + 1])[0])
    )


def rows_at(points: Array, centres: Array) -> Array:
    """The row of the one of `centres` that each point was made from, or -1."""
    distance, rows = scipy.spatial.KDTree(centres).query(points)
    return np.where(distance < _SAME_POINT_UM, rows, -1)


def halved(points: Array, most: int) -> list[Array]:
    """The rows of (n, d) points, cut across their longest side until no block has over `most`."""
    if len(points) <= most:
        return [np.arange(len(points))]
    halves = np.array_split(np.argsort(points[:, np.ptp(points, axis=0).argmax()]), 2)
    return [half[rows] for half in halves for rows in halved(points[half], most)]
