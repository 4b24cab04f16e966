"""What is shown of a volume in which arbors are traced. No more of it is read than is needed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..io.arrays.lazy import LazyArray
from ..model import Array, Image, Progress
from ..workflows.review.preview import overview
from .arbor import Arbor

#: A larger section is shown from coarser copies until the user zooms in.
_SECTION_PX = 2048
_SAMPLE_SECTIONS, _SAMPLE_PX = 7, 512
#: How much tissue shows around the arbors in 3D.
_MARGIN_UM = 30.0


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


def tissue_around(volume: Image, arbors: Sequence[Arbor], progress: Progress) -> Image:
    """The part of the volume that holds these arbors, or else all of it, small enough to turn."""
    if arbors:
        points = np.concatenate([arbor.points for arbor in arbors])
        volume = volume.within([points.min(axis=0) - _MARGIN_UM, points.max(axis=0) + _MARGIN_UM])
    return overview(volume, progress)
