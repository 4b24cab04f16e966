"""A volume made small enough to search, in one pass over its file."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from ...geometry.bands import SOMATA
from ...geometry.filters import block_means, compress
from ...model import Array, Image, InputError, Progress, Settings
from ...model.cores import spread

#: A soma is still three voxels across, and a block of 800 x 600 x 800 µm takes 24 MB.
_VOXEL_UM = 4.0
#: The largest search: a cube of 2 mm, or 20 times a typical block.
MAX_SEARCH_MM3 = 8.0
#: The most that is read for one search, at the coarsest level of the file that will do.
MAX_READ_VOXELS = 4 * 10**10
#: Voxels read, and filtered, at once.
_READ_VOXELS = 2**25
_FILTER_VOXELS = 2**24
_CHUNK_DEPTH = 64
#: Any tilt is then within 9° of one that is tried, which moves a disc's rim by about a soma.
_TILT_STEP_DEG = 16.0
#: A blur along the normal, as deep as a two-photon microscope's; it also forgives that tilt.
_DEPTH_BLUR_UM = 6.0


def search_volume(volume: Image, progress: Progress) -> Image:
    """The volume's contrast in the band `SOMATA`.

    Raises `InputError`, before anything is read, where the volume is too large to search.
    """
    require_searchable(volume)
    with progress.step("read volume"):
        small = binned(volume, _VOXEL_UM, progress)
    require_contrast(small)
    with progress.step("filter volume"):
        compress(small.data)
        return _contrast(small, progress)


def seen_along(contrast: Image, normal: Array, progress: Progress) -> Image:
    """The contrast, blurred along `normal`."""
    depths = np.linspace(-2, 2, 41)
    offsets = np.outer(depths * _DEPTH_BLUR_UM, normal) / contrast.spacing
    reach = np.ceil(np.abs(offsets).max(axis=0) - 0.5).astype(int)
    kernel = np.zeros(2 * reach + 1)
    at = np.rint(offsets).astype(int).clip(-reach, reach) + reach
    np.add.at(kernel, tuple(at.T), np.exp(-(depths**2) / 2))
    progress.check()
    return replace(contrast, data=ndimage.correlate(contrast.data, kernel / kernel.sum()))


def require_contrast(volume: Image) -> None:
    if not np.fmax.reduce(volume.data, axis=None) > np.fmin.reduce(volume.data, axis=None):
        raise InputError(
            f"{volume.name} is blank: it has one value throughout. Check the file, and the "
            "channel or --region that was chosen."
        )


def require_searchable(volume: Image) -> None:
    voxels = float(np.prod(_coarsest_level(volume).grid.shape, dtype=float))
    if np.prod(volume.grid.size_um / 1000) > MAX_SEARCH_MM3 or voxels > MAX_READ_VOXELS:
        size = " x ".join(f"{length / 1000:.3g}" for length in volume.grid.size_um)
        raise InputError(
            f"{volume.name} is too large to search: {size} mm in {voxels:.2g} voxels, where the "
            f"limits are {MAX_SEARCH_MM3:g} mm³ and {MAX_READ_VOXELS:.0g} voxels. Give the part "
            "that holds the field with --region z0:z1,y0:y1,x0:x1 (in napari, draw a box), and "
            "check --fixed-spacing."
        )


def search_normals(settings: Settings) -> list[Array]:
    if settings.normal is not None:
        return [np.array(settings.normal) / np.linalg.norm(settings.normal)]
    names = "zyx" if settings.search_axis == "any" else settings.search_axis
    return [np.eye(3)["zyx".index(name)] for name in names]


def orientations(normal: Array, max_tilt_deg: float) -> list[Array]:
    """The planes to try around `normal`, each as (3, 2) axes at right angles."""
    # A hexagonal lattice of tilts, each a vector as long as its angle.
    steps = np.array(list(itertools.product(range(-5, 6), repeat=2)))
    tilts = steps @ np.array([[1, 0], [0.5, 0.75**0.5]]) * _TILT_STEP_DEG
    near = np.linalg.norm(tilts, axis=1) < max_tilt_deg + 0.4 * _TILT_STEP_DEG
    found = []
    for tilt in np.radians(tilts[near]):
        angle = np.linalg.norm(tilt)
        tilted = np.cos(angle) * normal + np.sinc(angle / np.pi) * axes_across(normal) @ tilt
        found.append(axes_across(tilted))
    return found


def axes_across(normal: Array) -> Array:
    """(3, 2): the volume's two axes that lie most across `normal`, turned to lie exactly so."""
    nearest = np.delete(np.eye(3), np.abs(normal).argmax(), axis=1)
    left, _, right = np.linalg.svd(nearest - np.outer(normal, normal @ nearest), False)
    return np.asarray(left @ right)


def _coarsest_level(volume: Image, voxel_um: float = _VOXEL_UM) -> Image:
    enough = np.maximum(volume.spacing, 1.3 * voxel_um)
    return [volume, *(level for level in volume.pyramid if all(level.spacing <= enough))][-1]


def binned(volume: Image, voxel_um: float, progress: Progress) -> Image:
    """The mean over blocks of about `voxel_um`; a remainder at the far faces is left out."""
    volume = _coarsest_level(volume, voxel_um)
    factor = np.clip(np.rint(voxel_um / np.array(volume.spacing)), 1, volume.grid.shape)
    factor = factor.astype(int)
    shape = volume.grid.shape // factor
    data = np.empty(shape, np.float32)
    tile = _tile(volume, factor)
    corners = itertools.product(*(range(0, n, step) for n, step in zip(shape, tile, strict=True)))
    for corner in progress.each(list(corners)):
        low, high = np.array(corner), np.minimum(corner + tile, shape)
        part = np.asarray(volume.data[tuple(map(slice, low * factor, high * factor))])
        # One layer at a time stays in the processor's cache.
        layers = list(part.reshape(-1, factor[0], *part.shape[1:]))
        means = spread(partial(block_means, factors=factor), layers)
        data[tuple(map(slice, low, high))] = np.concatenate(means)
    data[np.isinf(data)] = np.nan
    origin = volume.grid.to_um((factor - 1) / 2)
    return Image(data, tuple(factor * volume.spacing), tuple(origin), volume.name)


def _tile(volume: Image, factor: Array) -> Array:
    """The binned voxels to fill at once: whole rows, and whole sections where they fit."""
    depth, height, width = volume.grid.shape // factor
    budget = _READ_VOXELS // factor.prod()
    layers = max(1, budget // (height * width))
    # Files are cut into chunks of a power of two in depth, and a tile that splits one reads it
    # twice. So tiles are deep, and are cut along y where that would make them large.
    layers = min(depth, max(layers, int(np.lcm(_CHUNK_DEPTH, factor[0])) // factor[0]))
    return np.array([layers, min(height, max(1, 4 * budget // (layers * width))), width])


def _contrast(binned: Image, progress: Progress) -> Image:
    """Filter in overlapping pieces along the longest axis, to bound the memory."""
    axis = int(np.argmax(binned.grid.shape))
    source = np.moveaxis(binned.data, axis, 0)
    contrast = np.empty_like(binned.data)
    margin = round(2.5 * SOMATA.window_um / binned.spacing[axis])
    step = max(2 * margin, _FILTER_VOXELS // source[0].size)
    for start in progress.each(range(0, len(source), step)):
        low = max(start - margin, 0)
        piece = np.moveaxis(source[low : start + step + margin], 0, axis)
        piece = np.moveaxis(SOMATA.of(piece, binned.spacing), axis, 0)
        np.moveaxis(contrast, axis, 0)[start : start + step] = piece[start - low :][:step]
    return Image(contrast, binned.spacing, binned.origin, binned.name)
