"""A region in which a person has seen that the warp is right."""

from dataclasses import dataclass

import numpy as np
import scipy

from ...model import Array


@dataclass(frozen=True, eq=False)
class CheckedRegion:
    """A polygon of the moving side, and how far the warp has moved there since it was checked."""

    #: (k, d) corners in µm. In a stack, it reaches from the shallowest of them to the deepest.
    corners: Array
    #: (m, d) moving points that are spread over it, and the (m,) distances in µm of the fixed side
    #: between where the warp put them then and where it puts them now.
    probes: Array
    moved_um: Array

    def contains(self, points: Array) -> Array:
        """The (n,) mask of the (n, d) moving points that lie in the region."""
        from skimage.measure import points_in_poly

        depths, span = points[:, :-2], self.corners[:, :-2]
        between = ((depths >= span.min(axis=0)) & (depths <= span.max(axis=0))).all(axis=1)
        return np.asarray(between & points_in_poly(points[:, -2:], self.corners[:, -2:]))

    def moved_at(self, points: Array) -> Array:
        """The (n,) µm that the warp has moved at (n, d) points; infinite outside the region."""
        nearest = scipy.spatial.KDTree(self.probes).query(points)[1]
        return np.where(self.contains(points), self.moved_um[nearest], np.inf)
