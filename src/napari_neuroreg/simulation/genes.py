"""A recording as Suite2p saves it, and a table of the same tissue's genes, for the tutorial."""

from os import PathLike
from pathlib import Path

import numpy as np
import scipy

from ..io.tables.tables import write_table
from ..io.writing.atomic import atomic_write
from ..model import Array, InputError
from .scenes import SimulatedPair, simulate_pair

#: For each type of neuron: its share, its events a minute, and the genes that it expresses.
CELL_TYPES = {
    "Pyramidal": (0.55, 3.0, ("Slc17a7",)),
    "Pvalb": (0.2, 18.0, ("Gad1", "Pvalb")),
    "Sst": (0.15, 8.0, ("Gad1", "Sst")),
    "Vip": (0.1, 12.0, ("Gad1", "Vip")),
}
PIXEL_UM = 1.2
_RATE_HZ, _FRAMES, _DECAY_S = 10.0, 3000, 1.0
#: The mean count of a gene in a cell that expresses it, and in any other.
_EXPRESSED, _BACKGROUND = 40.0, 0.5


def write_gene_sample(folder: str | PathLike[str], seed: int = 1) -> None:
    """Write `suite2p/plane0` and `genes.csv` in a new folder. Activity depends on a cell's type.

    The recording has `PIXEL_UM` µm per pixel. The table is in µm, at another angle.
    """
    folder, rng = Path(folder), np.random.default_rng(seed)
    if folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty. Write the sample in a new folder.")
    scene = simulate_pair(seed, size_um=400, missing=0.15, overlap=1.0, moving_spacing=PIXEL_UM)
    shares, per_minute, markers = zip(*CELL_TYPES.values(), strict=True)
    recorded, stained = (
        rng.choice(len(shares), len(cells), p=shares)
        for cells in (scene.moving_cells, scene.fixed_cells)
    )
    recorded[scene.pairs[:, 0]] = stained[scene.pairs[:, 1]]
    rates_hz = np.take(per_minute, recorded) / 60 * rng.lognormal(0, 0.25, len(recorded))
    _write_suite2p(folder / "suite2p" / "plane0", scene, rates_hz, rng)
    genes = list(dict.fromkeys(gene for own in markers for gene in own))
    means = np.array([[_EXPRESSED if g in own else _BACKGROUND for g in genes] for own in markers])
    counts, names = rng.poisson(means[stained]), list(CELL_TYPES)
    rows = (
        [f"cell-{row}", *scene.fixed_cells[row].round(2), names[kind], *counts[row]]
        for row, kind in enumerate(stained)
    )
    write_table(folder / "genes.csv", ["id", "y_um", "x_um", "cell_type", *genes], rows)


def _write_suite2p(
    folder: Path, scene: SimulatedPair, rates_hz: Array, rng: np.random.Generator
) -> None:
    from skimage.draw import disk

    grid, rois = scene.moving.grid, []
    for centre, radius_um in zip(
        grid.to_pixels(scene.moving_cells), scene.moving_radii, strict=True
    ):
        y, x = disk(centre, radius_um / PIXEL_UM, shape=grid.shape)
        rois.append({"ypix": y, "xpix": x, "lam": np.ones(len(y), np.float32), "npix": len(y)})
    events = rng.random((len(rois), _FRAMES)) < rates_hz[:, None] / _RATE_HZ
    calcium = scipy.signal.lfilter([1], [1, -np.exp(-1 / (_DECAY_S * _RATE_HZ))], events)
    neuropil = rng.normal(100, 3, events.shape)
    arrays = {
        "stat": np.array(rois, object),
        "iscell": np.ones((len(rois), 2)),
        "ops": np.array({"meanImg": np.asarray(scene.moving.data), "fs": _RATE_HZ}, object),
        "F": (200 * (1 + calcium) + 0.7 * neuropil).astype(np.float32),
        "Fneu": neuropil.astype(np.float32),
        "spks": events.astype(np.float32),
    }
    for name, array in arrays.items():
        with atomic_write(folder / f"{name}.npy") as temporary:
            np.save(temporary, array)
