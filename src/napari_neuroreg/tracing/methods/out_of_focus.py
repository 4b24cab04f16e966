"""An aberrated focus throws ridges of light above and below a neurite, which look like others."""

from collections import Counter
from itertools import pairwise

import numpy as np
from scipy import ndimage
from scipy.cluster.hierarchy import DisjointSet

from ...model import Array
from .skeleton import Skeleton

#: A node is in the shade if, going along z and this many pixels aside for each plane, the light
#: never falls below this share of its best so far, and grows this many times.
_ASIDE_PX, _STEADY, _SHADE_GAIN = 2, 0.9, 2.5
_PLANES = 8
#: A line is dark with more than this share of it in the shade. One node is never enough, or a
#: shaded fork would be cut from the fork beside it, whenever thinning makes two of a crossing.
_DARK_SHARE = 0.45
#: A piece with so many lit nodes is worth reaching through the dark.
_LIT_NODES = 10
#: A loose piece with fewer lit nodes is noise.
_SPECK_NODES = 4


def in_shade(voxels: Array, light: Array) -> Array:
    """For (n, 3) voxels of `light`, whose background is 0."""
    smooth = np.pad(ndimage.gaussian_filter(light, (0.5, 1, 1), truncate=2), _ASIDE_PX)
    aside = np.indices((1, *(2 * _ASIDE_PX + 1,) * 2)).reshape(3, -1).T - (0, _ASIDE_PX, _ASIDE_PX)
    own = smooth[*(voxels + _ASIDE_PX).T]
    shaded = np.zeros(len(voxels), bool)
    for way in (-1, 1):
        rows, at, best = np.arange(len(voxels)), voxels + _ASIDE_PX, own
        for step in range(_PLANES):
            around = (at[:, None] + aside + (way, 0, 0)).clip(0, np.subtract(smooth.shape, 1))
            values = smooth[*np.moveaxis(around, -1, 0)]
            at, value = around[np.arange(len(rows)), values.argmax(1)], values.max(1)
            steady = value > _STEADY * best
            rows, at, best = rows[steady], at[steady], np.maximum(best, value)[steady]
            shaded[rows] |= (step > 0) & (best > _SHADE_GAIN * own[rows])
    return shaded


def clear_specks(skeleton: Skeleton) -> None:
    """Remove the pieces with hardly a lit node, or bridges would string noise into neurites."""
    seen: set[int] = set()
    for end in skeleton.ends():
        if end not in seen:
            piece = skeleton.within(end, len(skeleton.links))
            seen |= piece
            if (
                not piece & skeleton.anchors
                and (~skeleton.shaded[list(piece)]).sum() < _SPECK_NODES
            ):
                for node in piece:
                    skeleton.detach(node)


def clear_shade(skeleton: Skeleton) -> None:
    """Remove the dark lines that are not the only way to a lit one, and then all dark tips."""
    pieces, lit, dark = DisjointSet(range(len(skeleton.links))), [], []
    for line in sorted(skeleton.lines(), key=lambda line: skeleton.shaded[line].mean()):
        if skeleton.shaded[line].sum() > max(_DARK_SHARE * len(line), 1):
            dark.append(line)
        else:
            pieces.merge(line[0], line[-1])
            lit.append(line)
    sizes = Counter(pieces[line[0]] for line in lit for _ in line)
    held = {piece for piece, size in sizes.items() if size >= _LIT_NODES}
    held |= {pieces[anchor] for anchor in skeleton.anchors}
    # The dark lines join the lit pieces up to a forest, whose bare twigs are then taken away.
    ends = [(pieces[line[0]], pieces[line[-1]]) for line in dark]
    forest = {row for row, pair in enumerate(ends) if pieces.merge(*pair)}
    while True:
        degrees = Counter(piece for row in forest for piece in ends[row])
        bare = {row for row in forest if any(degrees[p] == 1 and p not in held for p in ends[row])}
        if not bare:
            break
        forest -= bare
    for row in set(range(len(dark))) - forest:
        for first, second in pairwise(dark[row]):
            skeleton.unlink(first, second)
    for end in skeleton.ends():
        while skeleton.shaded[end] and len(skeleton.links[end]) == 1:
            (inner,) = skeleton.links[end]
            skeleton.detach(end)
            end = inner
