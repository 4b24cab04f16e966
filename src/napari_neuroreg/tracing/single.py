"""Tracing one neuron in a file or an array, from a given start or from the brightest cell."""

from pathlib import Path
from typing import Any

import numpy as np
from skimage.feature import peak_local_max

from ..geometry.filters import blur
from ..model import Array, Image, InputError, Progress
from ..model.progress import ProgressLike
from .arbor import SOMA, Arbor
from .methods.tracer import Tracer
from .volumes import binned, open_volume

#: With no start, the brightest places are sought in voxels of about this size.
_OVERVIEW_UM = 3.0
_CANDIDATES = 4
#: More than this is not read merely to find a start.
_MAX_SEARCHED_VOXELS = 2**30


def trace(
    volume: Any,
    start: Any = None,
    *,
    spacing: Any = None,
    channel: int | None = None,
    reach_um: float | None = None,
    model: str | Path | None = None,
    device: str = "auto",
    progress: ProgressLike = None,
) -> Arbor:
    """Trace one neuron in a sparsely labelled volume.

    Parameters
    ----------
    volume : path, array or Image
        The volume, as z, y, x. Only the parts that the neuron reaches are read.
    start : three numbers, optional
        A pixel z, y, x in the soma or on a neurite. By default the brightest cell is traced.
    spacing : three numbers, optional
        µm per pixel along z, y, x, in place of the file's.
    channel : int, optional
        Which channel of the file, from 0.
    reach_um : float, optional
        The tree is cut this far from its start; 2000 µm by default.
    model : path, optional
        A folder from `neuroreg train --network arbors`, in place of the shipped network.
    device : str
        "auto", "cpu", "cuda" or "mps".
    progress : Progress or function, optional
        Receives each step's name and the fraction done. A `Progress` also collects the warnings.

    Returns
    -------
    Arbor
        The tree in µm. Its `doubtful` rows are the junctions that a person should check.

    Raises
    ------
    InputError
        If the volume cannot be read, or the start lies outside it or on nothing.
    """
    progress = Progress.of(progress)
    image = open_volume(volume, spacing, channel, progress)
    tracer = Tracer(image, model=model, device=device)
    if start is None:
        return _from_brightest(tracer, image, reach_um, progress)
    return tracer.trace(image.grid.to_um(_pixel(start)), progress, reach_um=reach_um)


def _pixel(start: Any) -> Array:
    try:
        pixel = np.array(start.split(",") if isinstance(start, str) else start, float)
    except (TypeError, ValueError):
        pixel = np.zeros(0)
    if pixel.shape != (3,) or not np.isfinite(pixel).all():
        raise InputError(f"--start is {start!r}; write it as z,y,x in pixels, like 12,250,310.")
    return pixel


def _from_brightest(
    tracer: Tracer, image: Image, reach_um: float | None, progress: Progress
) -> Arbor:
    """The first tree with a soma, or else the longest: the brightest place may be a speck."""
    tried: list[tuple[Arbor, Progress]] = []
    for place in _bright_places(image, progress):
        if tracer.can_start(place, own := progress.fresh()):
            tried.append((tracer.trace(place, own, reach_um=reach_um), own))
            if SOMA in tried[-1][0].kinds:
                break
    if not tried:
        raise InputError(f"No neuron was found in {image.name}. If it has one, give --start z,y,x.")
    best, own = max(tried, key=lambda one: (SOMA in one[0].kinds, one[0].length_um))
    pixel = ",".join(f"{value:.0f}" for value in image.grid.to_pixels(best.points[0]))
    progress.warn(f"No --start was given, so the brightest cell was traced, from pixel {pixel}.")
    for warning in own.warnings:
        progress.warn(warning)
    return best


def _bright_places(image: Image, progress: Progress) -> Array:
    levels = [image, *(lv for lv in image.pyramid if lv.spacing[-1] <= _OVERVIEW_UM)]
    if np.prod(levels[-1].data.shape, dtype=float) > _MAX_SEARCHED_VOXELS:
        raise InputError(f"{image.name} is too large to search for a cell. Give --start z,y,x.")
    factors = np.rint(np.divide(_OVERVIEW_UM, levels[-1].spacing)).clip(1).astype(int)
    coarse = binned(levels[-1], factors)
    with progress.step("find a start"):
        planes = [np.asarray(coarse.data[z]) for z in progress.each(range(len(coarse.data)))]
    light = np.nan_to_num(blur(np.stack(planes), 0.7), nan=-np.inf)
    peaks = peak_local_max(light, min_distance=5, num_peaks=_CANDIDATES, exclude_border=False)
    return coarse.grid.to_um(peaks)
