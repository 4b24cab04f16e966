"""A volume in coarser voxels, and the directions from which it is searched."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from ...geometry.filters import block_means
from ...model import Array, Grid, Image, InputError, Progress, Settings
from ...model.cores import spread

#: A soma is still three voxels across.
VOXEL_UM = 4.0
#: The largest search: ten cranial windows. Its index takes 3 GB of temporary disk space.
MAX_SEARCH_MM3 = 100.0
#: The most that is read for one search, at the coarsest level of the file that will do.
MAX_READ_VOXELS = 4 * 10**10
#: Voxels read at once.
_READ_VOXELS = 2**25
_CHUNK_DEPTH = 64
#: A step of tilt moves a disc's rim by this much, so any tilt is within a soma of a tried one.
_TILT_STEP_UM = 23.5
#: A blur along the normal, as deep as a two-photon microscope's; it also forgives that tilt.
_DEPTH_BLUR_UM = 6.0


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


def blank(name: str) -> InputError:
    return InputError(
        f"{name} is blank: it has one value throughout. Check the file, and the channel or "
        "--region that was chosen."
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


def orientations(normal: Array, max_tilt_deg: float, radius_um: float) -> list[Array]:
    """The planes to try around `normal` for discs of a radius, each as (3, 2) unit axes."""
    step_deg = np.degrees(_TILT_STEP_UM / radius_um)
    # A hexagonal lattice of tilts, each a vector as long as its angle.
    steps = np.array(list(itertools.product(range(-5, 6), repeat=2)))
    tilts = steps @ np.array([[1, 0], [0.5, 0.75**0.5]]) * step_deg
    near = np.linalg.norm(tilts, axis=1) < max_tilt_deg + 0.4 * step_deg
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


def _coarsest_level(volume: Image, voxel_um: float = VOXEL_UM) -> Image:
    enough = np.maximum(volume.spacing, 1.3 * voxel_um)
    return [volume, *(level for level in volume.pyramid if all(level.spacing <= enough))][-1]


def binned(volume: Image, voxel_um: float, progress: Progress) -> Image:
    """The whole of a volume in voxels of about `voxel_um`, in memory; see `Bins`."""
    bins = Bins(volume, voxel_um)
    data = bins.read(np.array([(0, 0, 0), bins.grid.shape]), progress)
    return Image(data, bins.grid.spacing, bins.grid.origin, volume.name)


class Bins:
    """The means of a volume over about `voxel_um`, from the coarsest pyramid level that will do.

    A remainder at the far faces is left out.
    """

    def __init__(self, volume: Image, voxel_um: float) -> None:
        level = _coarsest_level(volume, voxel_um)
        factor = np.clip(np.rint(voxel_um / np.array(level.spacing)), 1, level.grid.shape)
        self._data, self._factor, self.name = level.data, factor.astype(int), level.name
        shape, origin = level.grid.shape // self._factor, level.grid.to_um((factor - 1) / 2)
        self.grid = Grid(*(tuple(v.tolist()) for v in (shape, factor * level.spacing, origin)))

    def read(self, box: Array, progress: Progress) -> Array:
        """The float32 means in a (2, 3) box, given by its first and past-the-last voxels."""
        factor, shape = self._factor, box[1] - box[0]
        data, tile = np.empty(shape, np.float32), _tile(shape, factor)
        starts = (range(0, n, step) for n, step in zip(shape, tile, strict=True))
        for corner in progress.each(list(itertools.product(*starts))):
            ends = np.array([corner, np.minimum(corner + tile, shape)])
            part = np.asarray(self._data[tuple(map(slice, *(box[0] + ends) * factor))])
            # One layer at a time stays in the processor's cache.
            layers = list(part.reshape(-1, factor[0], *part.shape[1:]))
            means = spread(partial(block_means, factors=factor), layers)
            data[tuple(map(slice, *ends))] = np.concatenate(means)
        data[np.isinf(data)] = np.nan
        return data


def _tile(shape: Array, factor: Array) -> Array:
    """The binned voxels to fill at once: whole rows, and whole sections where they fit."""
    depth, height, width = shape
    budget = _READ_VOXELS // factor.prod()
    layers = max(1, budget // (height * width))
    # Files are cut into chunks of a power of two in depth, and a tile that splits one reads it
    # twice. So tiles are deep, and are cut along y where that would make them large.
    layers = min(depth, max(layers, int(np.lcm(_CHUNK_DEPTH, factor[0])) // factor[0]))
    return np.array([layers, min(height, max(1, 4 * budget // (layers * width))), width])
