"""Small pictures of one cell, turned so that those of different images lie the same way."""

from dataclasses import dataclass, field

import numpy as np

from ...geometry.transforms import sample
from ...model import Array, Image
from ..core.overlay import stretched

#: Colours that people with any common colour blindness can tell apart (Okabe and Ito's).
VERDICT_COLOURS = {
    "paired": "#56b4e9",
    "alone": "#56b4e9",
    "unsure": "#cc79a7",
    "absent": "#d55e00",
    "unknown": "#999999",
}
#: A crop shows a soma and its neighbours: it is this many radii wide.
WIDTH_RADII = 10.0
CROP_PX = 72
#: The ring stands clear of the cell that it marks.
_RING_RADII = 1.5
#: Lets a dim cell show beside a bright one.
_GAMMA = 0.7


@dataclass(frozen=True, eq=False)
class Crop:
    """A cell in the middle of its picture, or the place where it should be."""

    pixels: Array  #: (CROP_PX, CROP_PX) uint8
    title: str
    note: str
    verdict: str
    #: Whether there is a cell, and not only a place.
    found: bool
    #: The radius of the ring that marks it, as a share of the width.
    ring: float = _RING_RADII / WIDTH_RADII
    #: By the cell's number, the (corners, 2) y, x outline of each cell in the picture, as shares
    #: of the width.
    outlines: dict[int, Array] = field(default_factory=dict)
    #: The number of the cell in the middle, or -1. If it has an outline, that replaces the ring.
    cell: int = -1


def crop_points(centre: Array, axes: Array, radius_um: float) -> Array:
    """(CROP_PX, CROP_PX, d) µm points. `axes` (d, 2) take a step down and across to the image's."""
    pixels = np.moveaxis(np.indices((CROP_PX, CROP_PX)), 0, -1)
    return np.asarray(centre + ((pixels + 0.5) / CROP_PX - 0.5) * WIDTH_RADII * radius_um @ axes.T)


def crop_pixels(image: Image | None, points: Array) -> Array:
    """The image at `crop_points`, as uint8; black where there is none."""
    if image is None:
        return np.zeros((CROP_PX, CROP_PX), np.uint8)
    return crop_grey(sample(image, points))


def crop_grey(values: Array) -> Array:
    """Stretch the values of a crop to uint8."""
    return np.asarray(np.rint(255 * stretched(values) ** _GAMMA), np.uint8)
