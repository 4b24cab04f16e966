"""Volumes of sparsely labelled neurons, with the true tree of each.

`simulate_neurons` gives an image and its trees. `simulate_thicket` gives a training tile, with
pixels of 0.22 to 1.5 µm and z steps up to five times that.

- `dendrites` are a soma, at times with a dark nucleus, and tapering, beaded dendrites with spines
  that fork up to three times.
- `axons` are a winding trunk with side branches at any angle, thin necks and lobed boutons.
- The label is patchy along each neurite, with faint stretches and specks of autofluorescence.
- The focus is long in z and may lean. Its cones of stray light may be hollow or one-sided.
- The detector adds an uneven background, stripes, Gaussian or photomultiplier noise, saturation and
  a clipped black level, in 8 or 16 bits.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import ndimage
from scipy.signal import fftconvolve

from ...model import Array, Grid, Image
from ...simulation.microscopes import log_uniform
from ..arbor import SOMA, Arbor
from ..methods.voxels import draw_balls
from .morphology import drift, grow_axon, grow_dendrites

#: The peak of a dim neurite, in standard deviations of the background's noise.
USUAL_SNR = (4.0, 20.0)
_ANY_SNR = (1.8, 70.0)
#: Nothing is drawn thinner than this, in voxels; what is thinner is dimmer instead.
_FINEST = 0.65


@dataclass(frozen=True, eq=False)
class SimulatedNeurons:
    image: Image
    arbors: tuple[Arbor, ...]


def simulate_neurons(
    seed: int,
    count: int = 1,
    shape: tuple[int, int, int] = (32, 192, 192),
    spacing: tuple[float, float, float] = (1.5, 0.7, 0.7),
    kind: Literal["dendrites", "axons"] = "dendrites",
    snr: tuple[float, float] = USUAL_SNR,
) -> SimulatedNeurons:
    """`count` neurons whose roots lie in the volume, and whose trees end at its faces."""
    rng = np.random.default_rng([seed, 1])
    grid = Grid(shape, spacing, (0.0, 0.0, 0.0))
    size = grid.bounds[1]
    flat = min(0.8 * size[0] / size[1:].max(), 1.0)
    angles = 2 * np.pi * (np.arange(count) / count + rng.random())
    arbors = []
    for angle in angles:
        outward = np.array([rng.normal(0, 0.1), np.sin(angle), np.cos(angle)])
        if kind == "axons":
            start = size * (0.5 + 0.45 * outward)
            heading = (rng.normal(0, 0.15, 3) - outward) * size
            arbors.append(grow_axon(rng, start, heading, grid.bounds, flat))
        else:
            centre = size * (0.5 + (count > 1) * rng.uniform(0.15, 0.25) * outward)
            arbors.append(grow_dendrites(rng, centre, grid.bounds, flat))
    return SimulatedNeurons(image_neurons(rng, arbors, grid, snr), tuple(arbors))


def simulate_thicket(seed: int, shape: tuple[int, int, int]) -> SimulatedNeurons:
    """A piece of a larger volume, at any voxel size, density and quality: for training."""
    rng = np.random.default_rng([seed, 2])
    pixel = log_uniform(rng, 0.22, 1.5)
    spacing = (min(pixel * log_uniform(rng, 0.9, 5), 4.0), pixel, pixel)
    grid = Grid(shape, spacing, (0.0, 0.0, 0.0))
    size = grid.bounds[1]
    bounds = grid.bounds + np.array([[-45], [45]])
    wanted_um = pixel * log_uniform(rng, 150, 2000) * (rng.random() < 0.96)
    # In coarse voxels a soma is as small as a bouton, and takes many examples to tell from one.
    coarse = pixel > 0.6
    axons = rng.choice([0, 0, 0, 0.5, 1] if coarse else [0, 0.5, 1, 1])
    wanted_um *= 1 + coarse
    arbors: list[Arbor] = []
    while wanted_um > 0 and len(arbors) < 12:
        flat, place = rng.uniform(0.3, 1), rng.uniform(0.1, 0.9, 3) * size
        heading = rng.normal(size=3) * (flat, 1, 1)
        heading /= np.linalg.norm(heading)
        if rng.random() < axons:
            start = place - heading * rng.uniform(0, 0.6 * size[1])
            # Coarse voxels would make a tangle of an axon's twigs, which no one could trace.
            zoom, box = max(pixel / 0.5, 1), grid.bounds + np.array([[-15], [15]])
            arbor = grow_axon(rng, start / zoom, heading, box / zoom, flat)
            arbor = replace(arbor.scaled(zoom), radii=arbor.radii * np.sqrt(zoom))
        else:
            outside = rng.random() < (0.4 if coarse or not arbors else 1)
            away = outside * (rng.uniform(20, 45) + size[1] / 3)
            arbor = grow_dendrites(rng, place + heading * away, bounds, flat)
        arbors.append(arbor)
        wanted_um -= grid.contains(arbor.points).mean() * arbor.length_um
    return SimulatedNeurons(image_neurons(rng, arbors, grid, _ANY_SNR), tuple(arbors))


def image_neurons(
    rng: np.random.Generator, arbors: Sequence[Arbor], grid: Grid, snr: tuple[float, float]
) -> Image:
    """What a confocal or block-face microscope, drawn at random, makes of the `arbors`."""
    light = np.zeros(grid.shape, np.float32)
    for arbor in arbors:
        np.maximum(light, _fluorescence(rng, arbor, grid), out=light)
    light += _debris(rng, grid.shape)
    light = fftconvolve(light, _point_spread(rng, grid.spacing[0] / grid.spacing[2]), "same")
    points = np.concatenate([np.zeros((0, 3)), *(arbor.points for arbor in arbors)])
    voxels = np.rint(grid.to_pixels(points[grid.contains(points)])).astype(int)
    peaks = light[tuple(voxels.clip(0, np.subtract(grid.shape, 1)).T)]
    dim, bright = np.percentile(peaks, [20, 85]) if len(peaks) else (0.1, 0.3)
    gain = log_uniform(rng, *snr) / dim
    return Image(_detect(rng, light * gain, dim * gain, bright * gain), grid.spacing, grid.origin)


def _point_spread(rng: np.random.Generator, z_px: float) -> Array:
    """A focus that is longest along z, with cones of stray light that aberrations make uneven."""
    z = np.arange(-14, 15)[:, None, None] * z_px
    y, x = np.ogrid[-16:17, -16:17]
    across = rng.uniform(0.45, 1.5)
    along = np.hypot(across * rng.uniform(1, 4.5), 0.35 * z_px)
    lean, bend = rng.normal(0, 0.08, 2), rng.normal(0, 0.003, 2)
    y, x = (axis - lean[i] * z - bend[i] * z**2 for i, axis in enumerate((y, x)))
    away, spread = np.hypot(y, x), np.abs(z) * rng.uniform(0.05, 0.45)
    width = across * rng.uniform(1, 2)
    if rng.random() < 0.65:
        # Spherical aberration hollows a cone, and coma gathers its light in a wing on one side.
        wing = rng.uniform(0, 3) * np.cos(np.arctan2(y, x) - rng.uniform(0, 2 * np.pi))
        cone = np.exp(wing - 0.5 * ((away - spread) / (width + 0.1 * spread)) ** 2)
    else:
        cone = np.exp(-0.5 * away**2 / (width**2 + spread**2))
    # A microscope that cuts the block as it goes has next to no cones.
    stray = np.where(z < 0, *rng.uniform(0, 0.8, 2)) * (rng.random() < 0.8)
    stray *= np.exp(-((spread / 14) ** 2)) / (1 + (z / (along * rng.uniform(1.5, 4))) ** 2)
    core = np.exp(-0.5 * (away / across) ** 2)
    light = sum(
        share * shape / shape.sum((1, 2), keepdims=True).clip(1)
        for share, shape in ((np.exp(-0.5 * (z / along) ** 2), core), (stray, cone))
    )
    return np.asarray(light / np.sum(light), np.float32)


def _fluorescence(rng: np.random.Generator, arbor: Arbor, grid: Grid) -> Array:
    spacing = np.array(grid.spacing)
    step = min(0.5, 0.7 * spacing.min())
    arbor = arbor.resampled(step)
    soma, count = arbor.kinds == SOMA, len(arbor)
    patchy = rng.uniform(0.05, 0.55) * drift(rng, (count,), rng.uniform(1, 5) * spacing[2] / step)
    values = np.exp(patchy + rng.uniform(0, 0.4) * drift(rng, (count,), 25 / step))
    if rng.random() < 0.4:
        values[drift(rng, (count,), 5 * spacing[2] / step) > 1.6] *= rng.uniform(0.05, 0.4)
    values *= np.minimum(arbor.radii / (_FINEST * spacing[2]), 1) ** rng.uniform(0.3, 1.2)
    values[soma] = log_uniform(rng, 0.7, 3)
    centres, radii = grid.to_pixels(arbor.points), arbor.radii[:, None] / spacing
    radii[soma] *= np.exp(rng.normal(0, 0.1, 3))
    if rng.random() < 0.4:
        # Spines and the lobes of boutons show, but are no branches.
        bases = rng.choice(np.flatnonzero(~soma), int(arbor.length_um * rng.uniform(0.1, 0.8)))
        offsets = rng.normal(size=(len(bases), 3))
        out_um, sizes_um = 0.0, arbor.radii[bases] * rng.uniform(0.3, 0.8, len(bases))
        if soma.any():
            out_um, sizes_um = 0.8, np.full(len(bases), 0.3)
        offsets /= np.linalg.norm(offsets, axis=1, keepdims=True)
        offsets *= arbor.radii[bases, None] + out_um
        centres = np.concatenate([centres, centres[bases] + offsets / spacing])
        radii = np.concatenate([radii, sizes_um[:, None] / spacing])
        values = np.concatenate([values, values[bases] * rng.uniform(0.1, 1, len(bases))])
    light = draw_balls(grid.shape, centres, np.maximum(radii, _FINEST), values)
    if soma.any() and rng.random() < 0.4:
        rows = np.flatnonzero(soma)
        darkness = np.full(len(rows), rng.uniform(0.2, 0.8))
        light *= 1 - draw_balls(grid.shape, centres[rows], 0.65 * radii[rows], darkness)
    return light * np.float32(np.exp(rng.normal(0, 0.35)))


def _debris(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Specks of autofluorescence, in half of the volumes."""
    count = int(np.prod(shape) * log_uniform(rng, 5e-6, 2e-4) * (rng.random() < 0.5))
    radii = _FINEST + rng.exponential(0.5, (count, 1)) * (0.4, 1, 1)
    return draw_balls(shape, rng.random((count, 3)) * shape, radii, rng.exponential(0.7, count))


def _detect(rng: np.random.Generator, light: Array, dim: float, bright: float) -> Array:
    """Counts from `light`, which like `dim` and `bright` is in units of the background's noise."""
    shape = light.shape
    for size, most in ((rng.uniform(12, 40), 0.5), (rng.uniform(2, 6), 0.15)):
        if rng.random() < 0.5:
            coarse = rng.standard_normal(np.ceil(np.divide(shape, size)).astype(int) + 2)
            for axis, length in enumerate(shape):
                hats = np.arange(length)[:, None] / size - np.arange(coarse.shape[axis]) + 0.5
                coarse = np.moveaxis(np.tensordot(np.exp(-(hats**2)), coarse, (1, axis)), 0, axis)
            light = light + (rng.uniform(0, most) * min(dim, 5) * coarse).astype(np.float32)
    if rng.random() < 0.4:
        lines = (shape[0], rng.choice([1, shape[1]]), 1)
        light = (light + 5) * np.exp(rng.normal(0, rng.uniform(0, 0.1), lines)) - 5
    light = light + _noise(rng, np.maximum(light, 0))
    # Operators raise the gain until bright neurites saturate, and clip the background to black.
    ceiling = max(bright * log_uniform(rng, 0.35, 2), 4) if rng.random() < 0.5 else light.max()
    black = min(rng.uniform(-1, 8), 0.7 * dim, 0.4 * ceiling) if rng.random() < 0.4 else -20.0
    levels = 255 if rng.random() < 0.5 and ceiling < 200 else 16000
    counts = (light.clip(black, ceiling) - black) * (levels / (ceiling - black))
    return np.asarray(np.rint(counts), np.uint8 if levels == 255 else np.uint16)


def _noise(rng: np.random.Generator, signal: Array) -> Array:
    """Of unit variance where there is no `signal`, and stronger where there is."""
    if rng.random() < 0.35:
        # A photomultiplier counts a few photons, and amplifies each by a random factor.
        dark = log_uniform(rng, 0.2, 6)
        unit = np.sqrt(1.5 * dark)
        photons = dark + signal * unit
        noise = (rng.gamma(2.0 * rng.poisson(photons), 0.5) - photons) / unit
    else:
        speckle = rng.choice([0, rng.uniform(0, 0.3)])
        variance = 1 + rng.uniform(0, 1) * signal + (speckle * signal) ** 2
        noise = rng.standard_normal(signal.shape, np.float32) * np.sqrt(variance)
    if rng.random() < 0.35:
        widths = (0, *rng.uniform(0.3, 0.8, 2))
        spike = ndimage.gaussian_filter(np.pad([[[1.0]]], 4), widths)
        noise = ndimage.gaussian_filter(noise, widths) / np.linalg.norm(spike)
    return np.asarray(noise, np.float32)
