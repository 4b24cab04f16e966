"""A recording as Suite2p saves it, and a table of the same tissue's genes, for the tutorials."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ..io.images.ome_tiff import write_image
from ..io.tables.tables import write_table
from ..io.writing.atomic import atomic_write
from ..model import Array, Image, InputError
from .experiments import SimulatedExperiment, simulate_experiment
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
    folder, rng = _new(folder), np.random.default_rng(seed)
    scene = simulate_pair(seed, size_um=400, missing=0.15, overlap=1.0, moving_spacing=PIXEL_UM)
    rates_hz, stained = _cell_types(scene, rng)
    cells = scene.moving_cells, scene.moving_radii, rates_hz
    _write_suite2p(folder / "suite2p" / "plane0", scene.moving, *cells, rng)
    y, x = scene.fixed_cells.T.round(2)
    columns = {"id": [f"cell-{row}" for row in range(len(y))], "y_um": y, "x_um": x}
    _write_genes(folder / "genes.csv", columns, stained, rng)


def write_section_sample(
    folder: str | PathLike[str], seed: int = 1, **options: Any
) -> SimulatedExperiment:
    """Write `suite2p`, `sections` and `genes.csv` in a new folder, and return the truth.

    By default, Suite2p's five planes lie 30 µm apart and have 1.2 µm per pixel. `sections` has an
    image of each of 12 sections of 20 µm, but for one that was lost. The table lists their cells
    in µm, with a `section` column. `options` are those of `simulate_experiment`.
    """
    folder, rng = _new(folder), np.random.default_rng(seed)
    scene = simulate_experiment(seed, **options)
    rates_hz, stained = _cell_types(scene, rng)
    for number, image in scene.planes.items():
        own = scene.moving_planes == number
        cells = scene.moving_cells[own], scene.moving_radii[own], rates_hz[own]
        _write_suite2p(folder / "suite2p" / f"plane{number}", image, *cells, rng)
    for number, image in scene.sections.items():
        write_image(folder / "sections" / f"section_{number:02}.ome.tif", image)
    _write_genes(folder / "genes.csv", scene.fixed_table(), stained, rng)
    return scene


def _new(folder: str | PathLike[str]) -> Path:
    folder = Path(folder)
    if folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty. Write the sample in a new folder.")
    return folder


def _cell_types(
    scene: SimulatedPair | SimulatedExperiment, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return each moving cell's events a second, and each fixed cell's row in `CELL_TYPES`."""
    shares, per_minute, _ = zip(*CELL_TYPES.values(), strict=True)
    recorded, stained = (
        rng.choice(len(shares), len(cells), p=shares)
        for cells in (scene.moving_cells, scene.fixed_cells)
    )
    recorded[scene.pairs[:, 0]] = stained[scene.pairs[:, 1]]
    return np.take(per_minute, recorded) / 60 * rng.lognormal(0, 0.25, len(recorded)), stained


def _write_genes(
    path: Path, columns: Mapping[str, Any], kinds: Array, rng: np.random.Generator
) -> None:
    markers = [own for _, _, own in CELL_TYPES.values()]
    genes = list(dict.fromkeys(gene for own in markers for gene in own))
    means = np.array([[_EXPRESSED if g in own else _BACKGROUND for g in genes] for own in markers])
    values = *columns.values(), np.take(list(CELL_TYPES), kinds), *rng.poisson(means[kinds]).T
    write_table(path, [*columns, "cell_type", *genes], zip(*values, strict=True))


def _write_suite2p(
    folder: Path,
    image: Image,
    centres: Array,
    radii: Array,
    rates_hz: Array,
    rng: np.random.Generator,
) -> None:
    from skimage.draw import disk

    grid, rois = image.grid, []
    for centre, radius_um in zip(grid.to_pixels(centres), radii, strict=True):
        y, x = disk(centre, radius_um / grid.spacing[0], shape=grid.shape)
        rois.append({"ypix": y, "xpix": x, "lam": np.ones(len(y), np.float32), "npix": len(y)})
    events = rng.random((len(rois), _FRAMES)) < rates_hz[:, None] / _RATE_HZ
    calcium = scipy.signal.lfilter([1], [1, -np.exp(-1 / (_DECAY_S * _RATE_HZ))], events)
    neuropil = rng.normal(100, 3, events.shape)
    arrays = {
        "stat": np.array(rois, object),
        "iscell": np.ones((len(rois), 2)),
        "ops": np.array({"meanImg": np.asarray(image.data, np.float32), "fs": _RATE_HZ}, object),
        "F": (200 * (1 + calcium) + 0.7 * neuropil).astype(np.float32),
        "Fneu": neuropil.astype(np.float32),
        "spks": events.astype(np.float32),
    }
    for name, array in arrays.items():
        with atomic_write(folder / f"{name}.npy") as temporary:
            np.save(temporary, array)
