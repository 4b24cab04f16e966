"""A calcium movie of a simulated field."""

import numpy as np
from scipy import ndimage, signal
from scipy.spatial import KDTree

from ..model import Array
from .scenes import SimulatedPair

#: GCaMP6 at about 15 frames a second: the decay per frame, and the events per cell and frame.
DECAY = 0.9
EVENT_RATE = 0.01
#: Photons in a pixel of mean brightness in one frame, and the counts that each gives.
PHOTONS = 8.0
GAIN = 20
OFFSET = 100


def simulate_movie(
    scene: SimulatedPair, frames: int, motion_px: float = 0.0, seed: int = 0
) -> Array:
    """A uint16 (t, y, x) movie of `scene.moving`, with calcium transients and shot noise.

    Each frame is shifted rigidly, by `motion_px` (a standard deviation) about a mean of zero.
    """
    rng = np.random.default_rng(seed)
    resting = scene.moving.data - scene.moving.data.min()
    resting = resting * (PHOTONS / resting.mean())
    count = len(scene.moving_cells)
    distance, owner = KDTree(scene.moving_cells).query(scene.moving.grid.points())
    owner[distance > np.append(scene.moving_radii, 0)[owner]] = count
    events = (rng.random((frames, count)) < EVENT_RATE) * rng.exponential(1.5, (frames, count))
    activity = np.pad(signal.lfilter([1], [1, -DECAY], events, axis=0), ((0, 0), (0, 1)))
    shifts = rng.normal(0, motion_px, (frames, 2))
    movie = np.empty((frames, *resting.shape), np.uint16)
    for index, shift in enumerate(shifts - shifts.mean(0)):
        light = resting * (1 + activity[index, owner])
        if motion_px:
            light = ndimage.shift(light, shift, order=1, mode="nearest")
        movie[index] = rng.poisson(light) * GAIN + OFFSET
    return movie
