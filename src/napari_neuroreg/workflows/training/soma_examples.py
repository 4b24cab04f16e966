"""What the soma detector learns from: simulated tissue, sketches, and real images.

Most simulated pairs have varied stains, and the sketches are plain discs and rings. Some examples
are shown far too small or too large, with nothing to find, which teaches the network to tell the
size of a soma.

A real image `NAME` with `NAME_mask` beside it needs no pixel size, and the mask's patches are its
cells. Masks may leave cells out, so other bright blobs count neither way. Any other image is shrunk
until its cells are specks, and laid over simulated images as texture.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ...geometry.filters import blur
from ...geometry.posed import smoothed_for
from ...geometry.transforms import Affine, resample
from ...inputs.sources import Source
from ...methods.cells.network import PIXEL_UM, contrasts
from ...model import Array, Grid, Image, InputError, Progress, Reading
from ...model.cells import USUAL_RADIUS_UM
from ...simulation import simulate_pair

#: Odd, so that a flipped crop keeps the output's pixels on the input's.
CROP_PX = 81
MASK_SUFFIX = "_mask"
_FIELD_UM = 260.0
_TARGET_SIGMA_UM = 2.2
#: Cells are shown this much smaller and larger, as their size is only roughly known.
_ZOOMS = (0.7, 1.45)
#: A share of the examples is shown at one of these zooms, with nothing to find. That is what
#: lets the network tell the size of a soma, and a soma from a speck.
_WRONG_ZOOMS, _WRONG_SHARE = ((0.25, 0.36), (2.7, 3.6)), 0.07
#: An outlined image is scaled so that its median cell has this radius.
_OUTLINED_RADIUS_UM = 4.8
#: Masks may leave cells out, so a blob of this share of a marked cell's strength teaches nothing.
_UNMARKED_BLOB = 0.3
#: This share of the simulated images is overlaid with a real one, shrunk to so many µm a pixel,
#: at which its cells are specks.
_TEXTURED, _TEXTURE_UM = 0.3, (0.18, 0.3)


@dataclass(frozen=True, eq=False)
class Scene:
    image: Image
    centres: Array  #: (n, 2) µm
    radii: Array  #: (n,) µm
    #: Whether every cell that shows is among `centres`.
    complete: bool = True


def read_real(paths: Sequence[Path], progress: Progress) -> tuple[list[Scene], list[Array]]:
    """The images that have a mask, `NAME_mask` beside `NAME`, and the textures of the others."""
    outlined, textures = [], []
    for path in paths:
        if path.stem.endswith(MASK_SUFFIX):
            continue
        data, mask = _plane(path, progress), path.with_stem(path.stem + MASK_SUFFIX)
        if mask.exists():
            outlined.append(_outlined(data, _plane(mask, progress), mask))
        else:
            data = data - np.nanmin(data) + 0.2 * np.nanstd(data) + 1e-9
            textures.append(np.nan_to_num(data / blur(data, 16), nan=1))
    return outlined, textures


def _plane(path: Path, progress: Progress) -> Array:
    source = Source.open(path, Reading("moving", spacing=1.0))
    return np.asarray(source.sides(progress)[0].searched.data, np.float32)


def _outlined(data: Array, mask: Array, path: Path) -> Scene:
    labels, count = ndimage.label(mask > 0)
    if mask.shape != data.shape or not count:
        raise InputError(
            f"{path} must be as large as its image, and above 0 within at least one cell."
        )
    radii = np.sqrt(np.bincount(labels.ravel())[1:] / np.pi)
    centres = np.array(ndimage.center_of_mass(labels > 0, labels, range(1, count + 1)))
    pixel_um = float(_OUTLINED_RADIUS_UM / np.median(radii))
    return Scene(Image(data, (pixel_um,) * 2), centres * pixel_um, radii * pixel_um, False)


def simulated(rng: np.random.Generator, textures: Sequence[Array]) -> list[Scene]:
    """Both sides of one simulated pair."""
    pair = simulate_pair(
        int(rng.integers(2**62)),
        "sparse" if rng.random() < 0.22 else "dense",
        size_um=_FIELD_UM,
        fixed_size_um=0.8 * _FIELD_UM,
        scale=rng.uniform(0.85, 1),
        varied=rng.random() < 0.85,
    )
    return [
        Scene(_textured(rng, pair.moving, textures), pair.moving_cells, pair.moving_radii),
        Scene(pair.fixed, pair.fixed_cells, pair.fixed_radii),
    ]


def _textured(rng: np.random.Generator, image: Image, textures: Sequence[Array]) -> Image:
    if not textures or rng.random() > _TEXTURED:
        return image
    step = image.spacing[0] / rng.uniform(*_TEXTURE_UM)
    texture = blur(textures[int(rng.integers(len(textures)))], 0.3 * step)
    where = np.indices(image.data.shape) * step + rng.uniform(0, 1000, (2, 1, 1))
    gain = ndimage.map_coordinates(texture, where, order=1, mode="mirror") ** rng.uniform(0.4, 1.2)
    return replace(image, data=(image.data - 0.8 * image.data.min()) * gain)


def sketch(rng: np.random.Generator) -> Scene:
    """Plain discs, spots and rings, for what the simulated cortex lacks.

    That is a clean background, tight packing, a field without cells, and nuclei that show only as
    holes in the neuropil.
    """
    size, radius = 200, rng.uniform(4.5, 7)
    centres = rng.uniform(0, size, (int(np.exp(rng.uniform(1, 7.5))), 2))
    for row in range(len(centres)):
        if (np.linalg.norm(centres[:row] - centres[row], axis=1) < 1.8 * radius).any():
            centres[row] = np.nan
    centres = centres[np.isfinite(centres[:, 0])][: None if rng.random() < 0.93 else 0]
    radii = radius * np.exp(rng.normal(0, 0.1, len(centres)))
    pixels = np.moveaxis(np.indices((size, size)), 0, -1)
    in_neuropil = rng.random() < 0.5
    data = np.zeros((size, size))
    if len(centres):
        rows = KDTree(centres).query(pixels)[1]
        stretch = np.eye(2) + rng.normal(0, 0.08, (len(centres), 2, 2))
        offsets = (stretch[rows] @ (pixels - centres[rows])[..., None])[..., 0]
        reach = np.linalg.norm(offsets, axis=-1) / radii[rows]
        rim = np.exp(rng.normal(0, rng.uniform(0, 0.5), len(centres)))
        ringed = rng.random(len(centres)) < rng.choice([0, 0.5, 0.9, 1])
        core = np.where(ringed, rng.uniform(0, 0.5), 1) * rim
        if in_neuropil:
            hollow = -rng.uniform(0.4, 1.1, len(centres))
            rim, core = (
                rim * np.where(ringed, rng.uniform(0.1, 0.7), 1),
                np.where(ringed, hollow, core),
            )
        if rng.random() < 0.2 and not in_neuropil:
            data = rim[rows] * np.exp(-((reach / 0.85) ** 2))
        else:
            data = np.where(reach < rng.uniform(0.5, 0.75), core[rows], rim[rows]) * (reach < 1)
    if in_neuropil or not len(centres):
        grain = blur(rng.normal(size=data.shape), rng.uniform(0.8, 2))
        dots = blur(rng.exponential(size=data.shape) * (rng.random(data.shape) < 0.004), 1.3)
        texture = grain / grain.std() * rng.uniform(0.1, 0.3) + dots * rng.uniform(0, 15)
        data = data + texture * np.where(data == 0, 1, 0.4)
    return Scene(Image(blur(data, rng.uniform(0.4, 1.2)), (1.0, 1.0)), centres, radii)


def example(rng: np.random.Generator, scene: Scene) -> Array:
    """(6, y, x): an altered copy's contrasts, the heat, the log radius, and where they count."""
    zoom = np.exp(rng.triangular(np.log(_ZOOMS[0]), 0, np.log(_ZOOMS[1])))
    wrong = rng.random() < _WRONG_SHARE
    if wrong:
        zoom = rng.uniform(*_WRONG_ZOOMS[rng.integers(2)])
    low, high = scene.image.grid.bounds
    size = np.minimum(high - low, 3 * CROP_PX * PIXEL_UM / zoom)
    low = low + rng.random(2) * (high - low - size)
    grid = Grid.spanning(low, low + size, PIXEL_UM / zoom)
    data = resample(smoothed_for(scene.image, grid.spacing[0]), Affine.identity(2), grid)
    dark, bright = np.nanpercentile(data, [0, rng.choice([99, 100, 100])])
    data = ((data - dark) / (bright - dark + 1e-9)).clip(0, 1) ** np.exp(rng.normal(0, 0.25))
    data = blur(data, rng.choice([0, 0, 0, 0.6, 0.9]))
    fine = np.nanstd(data - blur(data, 8))
    data += rng.normal(size=data.shape) * fine * rng.choice([0, 0, 0, 0.15, 0.3, 0.6])
    heat, radius, counts = *np.zeros((2, *data.shape)), np.ones(data.shape)
    if len(scene.centres) and not wrong:
        distance, rows = KDTree(scene.centres).query(grid.points(), distance_upper_bound=10 / zoom)
        heat = np.exp(-((distance * zoom / _TARGET_SIGMA_UM) ** 2) / 2)
        radius = np.log(scene.radii.take(rows, mode="clip") * zoom / USUAL_RADIUS_UM)
        if not scene.complete:
            blobs = blur(data, 2 * zoom) - blur(data, 5 * zoom)
            marked = np.nanmedian(blobs[heat > 0.7]) if (heat > 0.7).any() else 0
            unsure = ndimage.maximum_filter(blobs > _UNMARKED_BLOB * marked, 3)
            counts = ~unsure | (heat > 0.02)
    planes = np.concatenate([contrasts(data), [heat, radius, counts]]).astype(np.float16)
    short = np.maximum(CROP_PX - np.array(data.shape), 0)
    return np.pad(planes, [(0, 0), (0, short[0]), (0, short[1])])


def crop(rng: np.random.Generator, planes: Array) -> Array:
    """A random square of an example, turned and mirrored."""
    y, x = rng.integers(np.subtract(planes.shape[1:], CROP_PX) + 1)
    square = np.rot90(planes[:, y : y + CROP_PX, x : x + CROP_PX], int(rng.integers(4)), (1, 2))
    return np.asarray(square[:, :: rng.choice([-1, 1])], np.float32)
