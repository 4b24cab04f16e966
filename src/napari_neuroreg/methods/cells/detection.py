"""Finding somata, filled or ring-shaped, in a plane or a stack."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import expit
from torch import Tensor

from ...geometry.filters import blur, highest_around
from ...geometry.transforms.resampling import regridded
from ...model import Array, Grid, Image, Progress
from ...model.cells import USUAL_RADIUS_UM, Cells
from ...model.cores import spread
from ..nets.devices import on_device
from .network import PIXEL_UM, STRIDE, SomaNet, contrasts, shipped_network

#: The somata that the network was trained on are about this wide, as in a mouse's cortex.
USUAL_DIAMETER_UM = 12.0
#: The network's certainty that makes a cell. In simulation F1 is level from 0.2 to 0.35 in dense
#: tissue, and the upper end marks the fewest specks in sparse tissue.
_THRESHOLD = 0.35
#: A stack is looked at in layers this far apart, and a cell has to show in several of them.
_LAYER_UM = 3.0
_DEPTH_SIGMA_UM = 3.0
#: Of two finds closer than this share of the sum of their radii, the weaker is dropped.
_OVERLAP = 0.55
#: Rows of input pixels in one pass, which bounds the memory, and those that passes share.
_STRIP_PIXELS = 2**21
_SHARED_ROWS = 24


def detect_cells(
    image: Image, progress: Progress, device: str = "auto", diameter_um: float = USUAL_DIAMETER_UM
) -> Cells:
    """The somata in a plane, or in a stack that fits in memory, numbered in reading order.

    Those from about 0.7 to 1.5 times `diameter_um` are found.
    """
    centres, radii, _ = candidates(image, progress, device, diameter_um)
    return replace(Cells.at(centres.round(2), radii.round(1)), detected=True)


def candidates(
    image: Image, progress: Progress, device: str, diameter_um: float
) -> tuple[Array, Array, Array]:
    """The centres and radii of the somata in µm, and how sure the network is of each, up to 1."""
    factor = diameter_um / USUAL_DIAMETER_UM
    image = image.moved(1 / factor)
    spacing = np.array((_LAYER_UM, PIXEL_UM, PIXEL_UM)[-image.ndim :])
    low, high = image.grid.bounds
    shape = ((high - low) / spacing).astype(int) + 1
    grid = Grid(tuple(shape.tolist()), tuple(spacing), image.origin)
    sigma = 0.4 * np.sqrt(np.maximum((spacing / image.spacing) ** 2 - 1, 0))
    smooth = replace(image, data=blur(image.data, np.where(sigma < 0.3, 0, sigma)))
    data = regridded(smooth, grid)
    logit, size = on_device(partial(_marks, contrasts(data), progress), device, progress)
    logit[~np.isfinite(data[..., ::STRIDE, ::STRIDE])] = -10
    if image.ndim == 3:
        heat = ndimage.gaussian_filter1d(expit(logit), _DEPTH_SIGMA_UM / _LAYER_UM, axis=0)
    else:
        heat = expit(logit)
    peaks = np.argwhere((heat > _THRESHOLD) & (heat == highest_around(heat, 3)))
    centres = grid.to_um(_refined(heat, peaks) * (1, STRIDE, STRIDE)[-image.ndim :])
    radii = USUAL_RADIUS_UM * np.exp(size[tuple(peaks.T)].clip(-1, 1), dtype=float)
    kept = _apart(centres, radii, heat[tuple(peaks.T)])
    return centres[kept] * factor, radii[kept] * factor, heat[tuple(peaks[kept].T)]


def _marks(planes: Array, progress: Progress, device: torch.device) -> Array:
    """(2, ..., y, x): the network's output for (..., 3, y, x) contrasts."""
    network = shipped_network(device)
    height, width = planes.shape[-2:]
    rows = max(_STRIP_PIXELS // width // STRIDE, _SHARED_ROWS) * STRIDE
    marks = np.empty((2, *planes[..., 0, ::STRIDE, ::STRIDE].shape), np.float32)

    def mark(layer: tuple[int, ...]) -> None:
        for start in range(0, height, rows):
            progress.check()
            first = max(start - _SHARED_ROWS, 0)
            strip = planes[layer][None, :, first : start + rows + _SHARED_ROWS]
            with torch.inference_mode():
                out = (
                    _looked_at(network, torch.from_numpy(strip).to(device), layer)[0].cpu().numpy()
                )
            out = out[:, (start - first) // STRIDE :][:, : rows // STRIDE]
            np.moveaxis(marks, 0, -3)[layer][:, start // STRIDE : (start + rows) // STRIDE] = out

    spread(mark, list(np.ndindex(planes.shape[:-3])))
    return marks


def _looked_at(network: SomaNet, planes: Tensor, layer: tuple[int, ...]) -> Tensor:
    """A false find seldom shows both upright and transposed, so a plane gets the mean of the two.

    The layers of a stack are blended afterwards, and take turns.
    """
    turns = [layer[0] % 2] if layer else [0, 1]
    looks = [network(planes.mT).mT if turn else network(planes) for turn in turns]
    return torch.stack(looks).mean(0)


def _refined(heat: Array, peaks: Array) -> Array:
    """The peaks to a fraction of a pixel, by a Gaussian along each axis."""
    padded, centres = np.pad(np.log(heat + 1e-9), 1, "reflect"), peaks.astype(float)
    for axis, step in enumerate(np.eye(heat.ndim, dtype=int)):
        before, at, after = (padded[tuple((peaks + 1 + k * step).T)] for k in (-1, 0, 1))
        centres[:, axis] += (after - before) / np.maximum(2 * (2 * at - before - after), 1e-6)
    return centres


def _apart(centres: Array, radii: Array, heat: Array) -> Array:
    """Mask of the finds that no stronger one overlaps."""
    reach = 2 * _OVERLAP * radii.max(initial=0)
    pairs = KDTree(centres).query_pairs(reach, output_type="ndarray")
    distance = np.linalg.norm(centres[pairs[:, 0]] - centres[pairs[:, 1]], axis=1)
    pairs = pairs[distance < _OVERLAP * radii[pairs].sum(axis=1)]
    pairs = np.take_along_axis(pairs, np.argsort(-heat[pairs], axis=1), axis=1)
    kept = np.ones(len(centres), bool)
    for stronger, weaker in pairs[np.argsort(-heat[pairs[:, 0]], kind="stable")].tolist():
        kept[weaker] &= not kept[stronger]
    return kept
