"""What is shown of a volume in which arbors are traced. No more of it is read than is needed."""

from typing import Any

import numpy as np

from ..geometry.transforms import sample
from ..io.arrays.lazy import LazyArray
from ..model import Array, Image, Progress
from ..workflows.review.preview import overview
from .arbor import Arbor

#: A larger section is shown from coarser copies until the user zooms in.
_SECTION_PX = 2048
_SAMPLE_SECTIONS, _SAMPLE_PX = 7, 512
#: How much tissue shows around the arbors.
_MARGIN_UM = 30.0
_NEURITE_PERCENTILE = 80
#: How far a close-up of a junction reaches to each side, along z, y and x.
CLOSE_UP_UM = (10.0, 40.0, 40.0)


def levels(volume: Image) -> list[Any]:
    """The volume's unread voxels, and for large sections ever coarser copies of them."""
    found = [LazyArray.over(volume.data)]
    if max(volume.grid.shape[1:]) > _SECTION_PX:
        found += [LazyArray.over(level.data) for level in volume.pyramid]
    while max(found[-1].shape[1:]) > _SECTION_PX:
        found.append(found[-1][:, ::2, ::2])
    return found


def value_sample(volume: Image, progress: Progress) -> Array:
    """Some voxels from all over the volume, to set a contrast by."""
    coarsest = levels(volume)[-1]
    stride = -(-max(coarsest.shape[1:]) // _SAMPLE_PX)
    sections = np.unique(np.linspace(0, coarsest.shape[0] - 1, _SAMPLE_SECTIONS).astype(int))
    return np.stack(
        [np.asarray(coarsest[z, ::stride, ::stride]) for z in progress.each(sections.tolist())]
    )


def box_around(points: Array, share: float = 1.0) -> Array:
    """The (2, 3) µm box that holds (n, 3) points, with a `share` of the usual margin."""
    margin_um = share * _MARGIN_UM
    return np.array([points.min(axis=0) - margin_um, points.max(axis=0) + margin_um])


def tissue_around(volume: Image, points: Array, progress: Progress) -> Image:
    """The part of the volume around (n, 3) µm points, or else all of it, small enough to turn."""
    return overview(volume.within(box_around(points)) if len(points) else volume, progress)


def projection(volume: Image, box: Array, progress: Progress) -> Image:
    """The brightest voxels along z within a (2, 3) µm box. A large box gives coarser pixels."""
    block = overview(volume.within(box), progress)
    brightest = np.nan_to_num(np.fmax.reduce(block.data))
    return Image(brightest, block.spacing[1:], block.origin[1:], volume.name)


def neurite_brightness(image: Image, arbor: Arbor) -> float:
    """The value of a projection that most of an arbor stays under, or NaN if it lies outside.

    A contrast that ends there shows thin neurites, which one that spans the soma would hide.
    """
    values = sample(image, arbor.points[:, 1:])
    values = values[np.isfinite(values)]
    return float(np.percentile(values, _NEURITE_PERCENTILE)) if len(values) else np.nan
