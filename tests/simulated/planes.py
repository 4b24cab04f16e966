"""Several recorded planes, in the files that segmenters write for them."""

from dataclasses import dataclass

import h5py
import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.draw import disk

FRAMES = 6


@dataclass(frozen=True, eq=False)
class Block:
    """Somata in living tissue. Ex vivo they are turned and shrunk, in voxels of 2 µm."""

    somata: np.ndarray
    #: The pixels of a recorded plane, which are 1 µm wide.
    shape = (240, 240)

    @classmethod
    def grown(cls, seed):
        points = np.random.default_rng(seed).uniform((0, 8, 8), (120, 232, 232), (620, 3))
        crowded = KDTree(points).query_pairs(14, output_type="ndarray")[:, 1]
        return cls(np.delete(points, crowded, axis=0))

    def carry(self, points):
        return 0.9 * points[:, [0, 2, 1]] * (1, 1, -1) + (10, 12, 228)

    def recorded(self, depths):
        """By plane, the rows of the somata that it shows, and their (n, 2) pixels."""
        rows = {n: np.flatnonzero(abs(self.somata[:, 0] - z) < 9) for n, z in enumerate(depths)}
        return rows, {plane: self.somata[own, 1:] for plane, own in rows.items()}

    def listed(self, depths):
        """The recorded cells as a table, in which each plane counts its own from 0."""
        rows = [
            (number, plane, *self.somata[soma, 1:], soma)
            for plane, own in self.recorded(depths)[0].items()
            for number, soma in enumerate(own)
        ]
        return pd.DataFrame(rows, columns=["id", "plane", "y", "x", "soma"])

    def start(self, depths):
        pixels = np.array(
            [[n, y, x] for n in range(len(depths)) for y in (40, 200) for x in (9, 200)]
        )
        return pixels, self.carry(np.c_[np.take(depths, pixels[:, 0]), pixels[:, 1:]]) / 2

    def table(self):
        table = pd.DataFrame(self.carry(self.somata) / 2, columns=["z", "y", "x"])
        return table.assign(id=table.index, Gad1=10 * table.index)

    def volume(self):
        volume = np.zeros((64, 120, 120), np.float32)
        volume[*np.rint(self.carry(self.somata) / 2).astype(int).T] = 1e4
        noise = np.random.default_rng(0).normal(20, 1, volume.shape)
        return (ndimage.gaussian_filter(volume, (2, 1.4, 1.4)) + noise).astype(np.uint16)


def label_image(centres, shape):
    labels = np.zeros(shape, np.uint16)
    for value, centre in enumerate(centres, 1):
        labels[disk(centre, 4, shape=shape)] = value
    return labels


def picture(centres, shape):
    noise = np.random.default_rng(len(centres)).normal(20, 1, shape)
    somata = ndimage.gaussian_filter(100.0 * (label_image(centres, shape) > 0), 1)
    return (somata + noise).astype(np.float32)


def traces(plane, count):
    """Each cell's trace is 1000 times its plane plus its row."""
    return np.tile(1000.0 * plane + np.arange(count)[:, None], FRAMES).astype(np.float32)


def _save(folder, rois, fluorescence, options):
    folder.mkdir(parents=True)
    np.save(folder / "stat.npy", np.array(rois, object))
    np.save(folder / "iscell.npy", np.ones((len(rois), 2)))
    np.save(folder / "F.npy", fluorescence)
    np.save(folder / "ops.npy", options)


def save_suite2p(root, centres, shape, **options):
    """Write a folder for each plane's (n, 2) `centres`, and `combined` with them in one column."""
    options |= {"nplanes": len(centres), "fs": 5.0}
    combined, images, fluorescence = [], [], []
    for place, (plane, own) in enumerate(centres.items()):
        pixels = [disk(centre, 4, shape=shape) for centre in own]
        rois = [{"ypix": y, "xpix": x, "npix": len(y)} for y, x in pixels]
        images.append(picture(own, shape))
        fluorescence.append(traces(plane, len(own)))
        _save(root / f"plane{plane}", rois, fluorescence[-1], options | {"meanImg": images[-1]})
        combined += [r | {"ypix": r["ypix"] + place * shape[0], "iplane": place} for r in rois]
    whole = options | {"meanImg": np.vstack(images)}
    _save(root / "combined", combined, np.vstack(fluorescence), whole)
    return root


def save_nwb(path, centres, shape):
    """Write a table of ROIs for each plane, as NeuroConv does."""
    with h5py.File(path, "w") as file:
        file.attrs["nwb_version"] = "2.7.0"
        for plane, own in centres.items():
            table = file.create_group(f"processing/ophys/Cells/PlaneSegmentationPlane{plane}")
            table.attrs.update(neurodata_type="PlaneSegmentation", colnames=["roi_name"])
            pixels = [np.array(disk(centre, 4, shape=shape)) for centre in own]
            y, x = np.hstack(pixels)
            table["pixel_mask"] = np.rec.fromarrays([y, x, 1.0 + 0 * y], names="x,y,weight")
            table["pixel_mask_index"] = np.cumsum([roi.shape[1] for roi in pixels])
            table["id"], table["roi_name"] = np.arange(len(own)), traces(plane, len(own))[:, 0]
    return path
