"""Bright bodies of a soma's size in a volume: quick to find, and alike from any direction."""

from dataclasses import replace

import numpy as np

from ...geometry.filters import blur
from ...model import Array, Image, Progress
from ..deform.patches import banded
from .blocks import Share, blocks_of, widened
from .overlap import reduced
from .peaks import find_blobs
from .volume import VOXEL_UM, blank, require_searchable

#: Somata are told from what surrounds them at about this distance.
_SURROUND_UM = 24.0
#: A blob counts from this many times the spread of the band around it. That of the whole volume
#: is added in this share, so that empty parts give none and dim ones still do.
_STRENGTH, _OVERALL = 1.6, 0.5
_SOMA_UM = 2.4
#: A volume is searched in about this many voxels, but in none too coarse to show a soma.
_VOXELS, _BAND_PIXEL_UM = 2**24, 2.0
#: More in one block only slow the search, and the weakest are the least likely to show twice.
_MAX_BLOBS = 60_000


def volume_blobs(volume: Image, progress: Progress) -> Array:
    """(n, 3) µm centres of the blobs in a lazy volume, read block by block, strongest first.

    Raises `InputError` where the volume is blank, or too large to search.
    """
    require_searchable(volume)
    grid, blocks, found = volume.grid, blocks_of(volume.grid), []
    for done, block in enumerate(blocks):
        outer, own = widened(block, grid, _SURROUND_UM), Share(progress, done, len(blocks))
        part = volume.within(grid.to_um([outer[0], outer[1] - 1]))
        small = reduced(part, _VOXELS // len(blocks), own, VOXEL_UM)
        if np.fmax.reduce(small.data, axis=None) > np.fmin.reduce(small.data, axis=None):
            points = soma_blobs(banded(small, _BAND_PIXEL_UM))
            low, high = grid.to_um(block - 0.5)
            found.append(points[((points >= low) & (points < high)).all(axis=1)])
    if not found:
        raise blank(volume.name)
    ranks = np.concatenate([np.linspace(0, 1, len(points)) for points in found])
    return np.concatenate(found)[np.argsort(ranks, kind="stable")]


def soma_blobs(band: Image) -> Array:
    """(n, 3) µm centres of the blobs in a band-passed volume, strongest first."""
    spacing = np.array(band.spacing)
    smooth = np.nan_to_num(blur(band.data, _SOMA_UM / spacing), copy=False)
    power = np.square(smooth)
    spread = np.sqrt(blur(power, _SURROUND_UM / spacing).clip(0) * _OVERALL + power.mean())
    smooth /= spread + 1e-12
    smooth -= _STRENGTH
    return find_blobs(replace(band, data=smooth), _MAX_BLOBS, blur_um=0.0)
