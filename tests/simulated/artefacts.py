"""What real images carry beside their cells. None of it shows that two are of the same tissue.

Each mark depends only on an image's shape and on its seed, so two unrelated images can share it.

The marks are a dark or bright margin, the round edge of a window, the seams between tiles, the
layers and midline that every animal shares, and a tear.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.special import expit

from napari_neuroreg.geometry.transforms import Affine, Chain, Pieces, Transform
from napari_neuroreg.model import Array, Image


def with_margin(image: Image, seed: int = 0) -> Image:
    """Darker or brighter along its edges, as motion correction leaves a mean image."""
    rng = np.random.default_rng(seed)
    at = _places(image)
    gap = (0.5 - np.abs(at).max(axis=0)) * image.grid.size_um[-2:].min()
    level = rng.choice([0.0, 0.4, 2.0])
    return _shaded(image, level + (1 - level) * (gap / rng.uniform(4, 25)).clip(0, 1))


def with_window(image: Image, seed: int = 0) -> Image:
    """Dark beyond the round edge of a cranial window or a lens."""
    rng = np.random.default_rng(seed)
    beyond = np.hypot(*_places(image)) - rng.uniform(0.4, 0.55)
    return _shaded(image, 0.03 + expit(-beyond / rng.uniform(0.003, 0.03)))


def with_seams(image: Image, seed: int = 0) -> Image:
    """Stitched from tiles that each fade towards their edges and have a gain of their own."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 5))
    tile, within = np.divmod((_places(image) + 0.5) * count, 1)
    gains = rng.uniform(0.75, 1.25, (count + 1, count + 1))[*tile.astype(int)]
    return _shaded(image, gains * (1 - rng.uniform(0.4, 1.2) * ((within - 0.5) ** 2).sum(axis=0)))


def with_anatomy(image: Image, seed: int = 0) -> Image:
    """With bright layers and a dark midline, which are alike in every animal."""
    rng = np.random.default_rng(seed)
    y, x = _places(image)
    depth = y + rng.uniform(-1, 1) * x**2
    layers = sum(np.exp(-(((depth - at) / 0.04) ** 2)) for at in rng.uniform(-0.4, 0.4, 2))
    return _shaded(image, (0.6 + layers) * (1 - 0.8 * np.exp(-((x / 0.015) ** 2))))


MARKS: tuple[Callable[[Image, int], Image], ...] = (
    with_margin,
    with_window,
    with_seams,
    with_anatomy,
)


def torn(fixed: Image, truth: Transform, at_um: float, shift_um: Array) -> tuple[Image, Transform]:
    """A plane whose part beyond x = `at_um` has moved by a positive (y, x), and the new `truth`."""
    steps = np.rint(np.divide(shift_um, fixed.spacing)).astype(int)
    cut = int(fixed.grid.to_pixels([0, at_um])[1])
    dark = ndimage.minimum_filter(np.nan_to_num(fixed.data), 9).mean()
    data = np.full(np.add(fixed.grid.shape, steps), dark, np.float32)
    data[: len(fixed.data), :cut] = fixed.data[:, :cut]
    data[steps[0] :, cut + steps[1] :] = fixed.data[:, cut:]
    seam = fixed.grid.to_um([[0, cut - 1], [0, cut]])
    moves = Affine.identity(2), Affine(np.eye(2), steps * np.array(fixed.spacing))
    return replace(fixed, data=data), Chain((truth, Pieces(moves, seam, np.arange(2))))


def _places(image: Image) -> Array:
    """(2, y, x): where each pixel of a section lies, from -0.5 to 0.5."""
    shape = np.array(image.grid.shape[-2:])
    return np.asarray((np.indices(tuple(shape)) + 0.5) / shape[:, None, None] - 0.5)


def _shaded(image: Image, gain: Array) -> Image:
    return replace(image, data=np.asarray(image.data, np.float32) * gain.astype(np.float32))
