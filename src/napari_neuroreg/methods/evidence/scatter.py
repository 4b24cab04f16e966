"""How far apart two views of one point lie, and how near strangers come by chance.

This is the likelihood of a pair of cells for the test against chance, for the growth of a stack's
pairs, for the identities and for a study, and it is that of a match too.
"""

from math import gamma

import numpy as np
import scipy

from ...model import Array

#: Misses have the heavy tails of Student's t, with this many degrees of freedom. Where the
#: pairs show lighter ones, the second number is taken, and none higher: among crowded cells a long
#: miss looks like a stranger, so real tails seem lighter than they are, and partners `absent`.
FREEDOMS = (7.0, 10.0)
#: Two somata cannot fill one space, so strangers coincide less often than random points do: only
#: where one lies above the other. Simulated cortex gives about 0.4; this errs on the safe side.
OVERLAPPING = 0.6


def miss_density(
    squared: Array, volume: Array | float, ndim: int, freedom: float = FREEDOMS[0]
) -> Array:
    """The density of a miss, per µm to the power `ndim`.

    `squared` is its squared length in deviations, and `volume` the product of those deviations.
    """
    peak = gamma((freedom + ndim) / 2) / gamma(freedom / 2) / (freedom * np.pi) ** (ndim / 2)
    return np.asarray(peak / volume * (1 + squared / freedom) ** (-(freedom + ndim) / 2))


def miss_weight(squared: Array, ndim: int, freedom: float = FREEDOMS[0]) -> Array:
    """The weight of such a miss in a fit by least squares: about 1, and less for a long one."""
    return np.asarray((freedom + ndim) / (freedom + squared))


def density_within(count: int, reach_um: Array, ndim: int) -> Array:
    """The cells per µm² or µm³ where `count` of them lie within each (n,) reach."""
    return np.asarray(count / (np.pi * reach_um**2 * (1 if ndim == 2 else 4 / 3 * reach_um)))


def neighbourhoods(points: Array, count: int, radius_um: float) -> tuple[Array, Array]:
    """The (n, count) rows of the nearest others of (n, d) cells, and the (n,) density there."""
    count = min(count, len(points) - 1)
    distance, rows = scipy.spatial.KDTree(points).query(points, np.arange(count + 1) + 1)
    density = density_within(count + 1, distance[:, -1] + radius_um, points.shape[1])
    # At the rim of the field half of the neighbourhood is missing, which is no lower density.
    return rows[:, 1:], np.maximum(density, np.sqrt(density * np.median(density)))
