"""Volumes as the network sees them: its input, and what it should give for a known arbor."""

from collections.abc import Sequence

import numpy as np

from ...model import Array, Grid
from ..arbor import SOMA, Arbor

#: The network marks a neurite's core, not its full width, so that neighbours stay apart.
_CORE_SHARE = 0.55
_CORE_RADIUS_PX = (1.3, 2.5)
_MIN_CORE_PLANES = 0.85
#: Where the background is clipped and shows no noise, the unit is this share of the peak.
_FAINTEST_SHARE = 1 / 80
_STAMPED_VOXELS = 2_000_000


def contrast(data: Array) -> Array:
    """Brightness over the background in units of its noise, on a log scale for bright things.

    NaN counts as background. Gain and offset of the detector make no difference.
    """
    data = np.array(data, np.float32)
    known = np.isfinite(data)
    sample = data[known][::7]
    if not len(sample):
        return np.zeros_like(data)
    low, middle, high = np.percentile(sample, [16, 50, 75])
    data[~known] = middle
    data -= middle
    # Of two neighbours the darker is taken, so that a hot pixel is no peak.
    peak = np.minimum(data[..., 1:], data[..., :-1]).max(initial=0)
    noise = max(middle - low, (high - middle) / 0.67)
    data /= max(2 * noise, peak * _FAINTEST_SHARE) or 1.0
    return np.asarray(np.arcsinh(data, out=data).clip(-3, 6))


def targets(arbors: Sequence[Arbor], grid: Grid) -> Array:
    """(2, z, y, x) bool: the foreground, and the somata, of all the `arbors` in a volume."""
    marks = np.zeros((2, *grid.shape), bool)
    spacing = np.array(grid.spacing)
    for arbor in arbors:
        arbor = arbor.resampled(0.7 * spacing.min())
        soma = arbor.kinds == SOMA
        core = np.clip(_CORE_SHARE * arbor.radii, *np.multiply(_CORE_RADIUS_PX, spacing[-1]))
        radii = np.where(soma, np.maximum(arbor.radii, core), core)[:, None] / spacing
        radii[:, 0] = np.maximum(radii[:, 0], _MIN_CORE_PLANES)
        centres = grid.to_pixels(arbor.points)
        for mark, rows in zip(marks, (~soma, soma), strict=True):
            mark |= draw_balls(grid.shape, centres[rows], radii[rows], np.ones(rows.sum())) >= 0.5
    marks[0] |= marks[1]
    return marks


def draw_balls(shape: Sequence[int], centres: Array, radii: Array, values: Array) -> Array:
    """The brightest of the ellipsoids at each voxel; their edge is half as bright.

    `centres` and `radii` are (n, 3), in voxels.
    """
    volume = np.zeros(shape, np.float32)
    seen = np.all((centres + radii > -1) & (centres - radii < shape), axis=1)
    reaches = np.ceil(radii + 0.5).astype(int)
    for reach in np.unique(reaches[seen], axis=0):
        offsets = np.indices(2 * reach + 1).reshape(3, -1).T - reach
        alike = np.flatnonzero(seen & (reaches == reach).all(1))
        for rows in np.array_split(alike, -(-len(alike) * len(offsets) // _STAMPED_VOXELS)):
            voxels = np.rint(centres[rows]).astype(int)[:, None] + offsets
            scaled = (voxels - centres[rows, None]) / radii[rows, None]
            inward = 1 - np.sqrt(np.einsum("nmi,nmi->nm", scaled, scaled))
            cover = np.minimum(0.5 + inward * radii[rows].min(1, keepdims=True), 1)
            drawn = (cover > 0) & np.all((voxels >= 0) & (voxels < shape), axis=-1)
            light = (cover * values[rows, None])[drawn].astype(np.float32)
            np.maximum.at(volume.ravel(), np.ravel_multi_index(voxels[drawn].T, shape), light)
    return volume
