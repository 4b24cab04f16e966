"""What the values of a segmented image stand for: background, labels, a mask or probabilities."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
import scipy

from ...model import Array

#: A cell fills at least this share of its bounding box; a grey level is strewn over the image.
MIN_FILL = 0.3
_MIN_LABELS = 4
_MIN_LABEL_PIXELS = 5
#: The background is a value with this share of the pixels, in one piece that spans the image.
_MIN_SHARE, _MIN_SPAN = 0.1, 0.9
#: A probability map has more levels than this, and unlike a picture it is sure of most pixels:
#: it is typically under the first share of its range outside cells, and over the second inside.
_MIN_LEVELS, _SURELY_NOT, _SURELY = 16, 0.05, 0.8
#: Separate cells that share labels differ from at most this share of their labelled neighbours.
_MAX_CONTACT = 0.05


class Kind(Enum):
    PICTURE = auto()
    LABELS = auto()
    MASK = auto()
    #: Flat but for a few marks, which is too little to tell.
    SPARSE = auto()


@dataclass(frozen=True, eq=False)
class Pieces:
    """Groups of a plane's pixels, such as the connected areas of one value."""

    pixels: Array  #: (m, 2), group by group
    sizes: Array  #: (k,)

    @classmethod
    def numbered(cls, numbers: Array) -> "Pieces":
        """A group for each number above 0, in their order."""
        flat = np.flatnonzero(numbers)
        flat = flat[np.argsort(numbers.ravel()[flat], kind="stable")]
        sizes = np.unique(numbers.ravel()[flat], return_counts=True)[1]
        return cls(np.column_stack(np.unravel_index(flat, numbers.shape)), sizes)

    @property
    def starts(self) -> Array:
        return np.asarray(np.cumsum(self.sizes) - self.sizes)

    @property
    def boxes(self) -> Array:
        """(k, 2, 2): the first and the last row and column of each."""
        ends = [end.reduceat(self.pixels, self.starts) for end in (np.minimum, np.maximum)]
        return np.stack(ends, axis=1)

    @property
    def fills(self) -> Array:
        return np.asarray(self.sizes / (np.ptp(self.boxes, axis=1) + 1).prod(axis=1))

    def values(self, plane: Array) -> Array:
        """What `plane` holds at each one's first pixel."""
        return np.asarray(plane[*self.pixels[self.starts].T])

    def look_like_cells(self) -> bool:
        compact = np.average(self.fills > MIN_FILL, weights=np.sqrt(self.sizes))
        return bool(compact > 0.8 and np.median(self.sizes) >= _MIN_LABEL_PIXELS)


def kind_of(plane: Array) -> Kind:
    """What a plane shows, by its content alone."""
    same = (plane[1:] == plane[:-1]) | ((plane[1:] != plane[1:]) & (plane[:-1] != plane[:-1]))
    if np.count_nonzero(same) < plane.size / 2:
        return Kind.PICTURE
    numbers, values = numbered(plane, backgrounds([plane]))
    if len(values) >= _MIN_LABELS:
        if Pieces.numbered(numbers).look_like_cells():
            return Kind.LABELS
        # Labels that ran out, as in 8 bits, each mark several cells.
        if (
            contact(numbers) < _MAX_CONTACT
            and Pieces.numbered(connected(numbers)).look_like_cells()
        ):
            return Kind.LABELS
        return Kind.SPARSE if np.count_nonzero(numbers) < 0.05 * plane.size else Kind.PICTURE
    if len(values) == 1:
        parts = Pieces.numbered(scipy.ndimage.label(numbers)[0])
        if len(parts.sizes) > _MIN_LABELS and parts.look_like_cells():
            return Kind.MASK
    return Kind.SPARSE


def backgrounds(planes: Sequence[Array]) -> list[float]:
    """The values that mark no cell in these planes of one image. NaN never marks one."""
    found: set[float] = set()
    for plane in planes:
        values, counts = np.unique(plane, return_counts=True)
        for value in values[(counts >= _MIN_SHARE * plane.size) & (values == values)].tolist():
            if value == 0 or _spans(plane == value):
                found.add(value)
    # A mask whose cells are 0 has the other value around them.
    binary = len(found) == 2 and all(np.isin(plane, list(found)).all() for plane in planes)
    if binary and not all(_spans(plane == 0) for plane in planes if (plane == 0).any()):
        found.discard(0)
    # Beside another background, 0 is a label, unless it draws the lines between cells.
    if found and 0 not in found:
        zeros = [scipy.ndimage.label(plane == 0)[0] for plane in planes if (plane == 0).any()]
        parts = [Pieces.numbered(numbers) for numbers in zeros]
        if all(part.look_like_cells() for part in parts):
            return sorted(found)
    return sorted(found | {0})


def numbered(plane: Array, background: Sequence[float]) -> tuple[Array, Array]:
    """A plane with its labels numbered from 1 and its background 0, and the labels' values."""
    marked = plane == plane
    for value in background:
        marked &= plane != value
    values, inverse = np.unique(plane[marked], return_inverse=True)
    numbers = np.zeros(plane.shape, np.int32)
    numbers[marked] = inverse + 1
    return numbers, values


def probability_cut(planes: Sequence[Array]) -> float | None:
    """The value that stands for one half, if the planes are a map of probabilities."""
    values = np.concatenate([plane.ravel() for plane in planes])
    values = values[np.isfinite(values)]
    if not len(values) or values.min() < 0 or len(np.unique(values)) <= _MIN_LEVELS:
        return None
    top = next((top for top in (1, 100, 255, 65535) if 0.8 * top <= values.max() <= top), None)
    if top is None or values.min() > top / 2:
        return None
    outside, inside = np.median(values[values <= top / 2]), np.median(values[values > top / 2])
    if outside > _SURELY_NOT * top or inside < _SURELY * top:
        return None
    fullest = max((plane > top / 2 for plane in planes), key=np.count_nonzero)
    return top / 2 if Pieces.numbered(connected(fullest)).look_like_cells() else None


def connected(numbers: Array) -> Array:
    """A number from 1 for each connected area of one value."""
    from skimage.measure import label

    return np.asarray(label(numbers))


def contact(numbers: Array) -> float:
    """The share of neighbouring labelled pixels that differ, which in a picture is large."""
    touching = (numbers[1:] > 0) & (numbers[:-1] > 0)
    return float(np.count_nonzero(touching & (numbers[1:] != numbers[:-1])) / (touching.sum() or 1))


def _spans(mask: Array) -> bool:
    areas = scipy.ndimage.label(mask)[0]
    if not areas.any():
        return False
    largest = areas == 1 + np.bincount(areas.ravel())[1:].argmax()
    return bool(min(largest.any(axis=0).mean(), largest.any(axis=1).mean()) >= _MIN_SPAN)
