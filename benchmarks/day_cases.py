"""One field on several days, as Suite2p folders: real ROIs, and a simulated growing cortex."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import roifile
from scipy import ndimage
from skimage.draw import disk, polygon

from napari_neuroreg.model import Grid
from napari_neuroreg.simulation.deformation import Deformation, placement
from napari_neuroreg.simulation.microscopes import two_photon
from napari_neuroreg.simulation.rendering import Camera
from napari_neuroreg.simulation.scenes import scatter_in
from napari_neuroreg.simulation.tissue import grow_tissue

from .common import DATA

DAYS, GROWTH, TURN_DEG, BEND_UM = 7, 0.025, 3.0, 2.0
#: The deviation of each day's move from the day before, in (z, y, x).
DRIFT_UM = (0.7, 8.0, 8.0)
_GRID = Grid((300, 300), (1.4, 1.4), (0.0, 0.0))
_JITTER_UM = 0.7


@dataclass(frozen=True)
class Day:
    image: np.ndarray
    #: The rows and the columns of each ROI's pixels.
    rois: Sequence[tuple[np.ndarray, np.ndarray]]
    spacing_um: float
    #: The neuron of each ROI, where that is known.
    neurons: np.ndarray | None = None

    @property
    def centres_um(self) -> np.ndarray:
        return np.array([np.mean(roi, axis=1) for roi in self.rois]) * self.spacing_um

    def write(self, folder: Path) -> None:
        plane, (height, width) = folder / "suite2p" / "plane0", self.image.shape
        plane.mkdir(parents=True)
        stat = [
            {"ypix": y, "xpix": x, "lam": np.ones(len(y)), "med": [np.median(y), np.median(x)]}
            for y, x in self.rois
        ]
        ops = {"meanImg": self.image.astype(np.float32), "nchannels": 1, "Ly": height, "Lx": width}
        np.save(plane / "ops.npy", ops)
        np.save(plane / "stat.npy", stat)
        np.save(plane / "iscell.npy", np.ones((len(stat), 2)))


def five_days() -> list[Day]:
    """The real ROIs. They come with no images, so each day's is drawn from them."""
    days, shape = [], (257, 326)
    for number in range(1, 6):
        drawn = roifile.roiread(DATA / "five-days" / f"day{number}-RoiSet.zip")
        rois = [polygon(*(roi.coordinates() - 0.5).T[::-1], shape) for roi in drawn]
        image = np.zeros(shape)
        for roi in rois:
            image[roi] += 100
        days.append(Day(ndimage.gaussian_filter(image, 1), rois, 2.35))
    return days


def growing_days(seed: int, missed: float) -> list[Day]:
    """Each day's ROIs lack a share `missed` of the somata that its mean image shows."""
    rng, size_um = np.random.default_rng(seed), _GRID.size_um[0]
    half = np.array([40.0, 0.7 * size_um, 0.7 * size_um])
    tissue = grow_tissue(rng, "dense", scatter_in(rng, np.array([-half, half])))
    # Shading that changes from day to day could mislead elastix, and be unfair to the peer.
    scope = replace(two_photon(rng, tissue, "typical"), shading=0.0, mottle=0.0, vignette=0.0)
    somata = tissue.somata
    middles = np.r_[0, _GRID.bounds.mean(axis=0)] + rng.normal(0, DRIFT_UM, (DAYS, 3)).cumsum(0)
    days = []
    for number, middle in enumerate(middles):
        turn_deg, tilt_deg = rng.uniform(-TURN_DEG, TURN_DEG), rng.uniform(0, 0.5)
        linear = placement(rng, turn_deg, False, (1 + GROWTH) ** number, tilt_deg)
        truth = Deformation.random(rng, linear, np.zeros(3), middle, BEND_UM, BEND_UM / 2, 3)
        image = Camera(rng, tissue.deformed(truth.carry, linear), scope, _GRID).section(0.0)
        centres, radii = truth.carry(somata.centres), somata.radii * (1 + GROWTH) ** number
        places = rng.normal(centres[:, 1:], _JITTER_UM)
        shown = scope.labelled & (np.abs(centres[:, 0]) < 0.9 * radii) & _GRID.contains(places)
        rows = rng.permutation(np.flatnonzero(shown & (rng.random(len(radii)) >= missed)))
        radii_px = radii * rng.lognormal(0, 0.05, len(radii)) / _GRID.spacing[0]
        rois = [disk(_GRID.to_pixels(places[i]), radii_px[i], shape=_GRID.shape) for i in rows]
        days.append(Day(image, rois, _GRID.spacing[0], rows))
    return days
