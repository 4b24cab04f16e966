"""From a mask to its centre lines, with the same pieces and loops.

scikit-image's `skeletonize` is not used: it erases a straight bar whose width is even.
"""

from itertools import product

import numpy as np

from ...model import Array

#: A voxel's 3 x 3 x 3 neighbourhood is held as the bits of one integer, in this order.
_OFFSETS = np.array(list(product((-1, 0, 1), repeat=3)))
_BITS = 1 << np.arange(27, dtype=np.int32)
_STEPS = np.abs(_OFFSETS).sum(1)
_FACES, _NEAR, _ALL = (int(_BITS[(_STEPS > 0) & (most >= _STEPS)].sum()) for most in (1, 2, 3))
#: For each axis: the shift between neighbours, and the bits that can move up and down by it.
_SHIFTS = [
    (shift, int(_BITS[_OFFSETS[:, axis] < 1].sum()), int(_BITS[_OFFSETS[:, axis] > -1].sum()))
    for axis, shift in enumerate((9, 3, 1))
]


def thin(mask: Array, rank: Array | None = None) -> Array:
    """(n, ndim) indices of the centre lines in each volume of a (..., z, y, x) mask.

    Voxels of a low integer `rank` are peeled first, so the lines follow its ridges.
    """
    solid = np.pad(mask, [(0, 0)] * (mask.ndim - 3) + [(1, 1)] * 3).astype(bool, order="C")
    flat, around = solid.ravel(), _OFFSETS @ solid.strides[-3:]
    voxels = np.flatnonzero(flat)
    ranks = np.zeros(len(voxels), int) if rank is None else rank[mask]
    # Voxels of one parity are no neighbours, so they can all go at once.
    parities = (np.transpose(np.unravel_index(voxels, solid.shape)[-3:]) % 2) @ [4, 2, 1]
    for level in np.unique(ranks):
        rows = np.flatnonzero((ranks <= level) & flat[voxels])
        while len(rows):
            exposed = rows[~flat[voxels[rows, None] + around[_STEPS == 1]].all(1)]
            for parity in (0, 7, 1, 6, 2, 5, 3, 4):
                own = voxels[exposed[parities[exposed] == parity]]
                flat[own[_removable(flat[own[:, None] + around] @ _BITS & _ALL)]] = False
            left = rows[flat[voxels[rows]]]
            rows = left[: len(left) * (len(left) < len(rows))]
    return np.argwhere(solid[..., 1:-1, 1:-1, 1:-1])


def _removable(neighbours: Array) -> Array:
    """A voxel can go if it ends no line, and touches one piece of the mask and one of the rest."""
    empty = ~neighbours & _NEAR
    open_faces = empty & _FACES
    return np.asarray(
        (np.bitwise_count(neighbours) > 1)
        & (open_faces > 0)
        & (_flood(neighbours & -neighbours, neighbours, diagonal=True) == neighbours)
        & (_flood(open_faces & -open_faces, empty, diagonal=False) & _FACES == open_faces)
    )


def _flood(reached: Array, within: Array, diagonal: bool) -> Array:
    while True:
        grown = reached
        for shift, up, down in _SHIFTS:
            source = grown if diagonal else grown & within
            grown = source | (source & up) << shift | (source & down) >> shift
        grown &= within
        if np.array_equal(grown, reached):
            return reached
        reached = grown
