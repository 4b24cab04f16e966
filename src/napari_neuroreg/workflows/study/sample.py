"""The built-in sample study, written as a laboratory would have it."""

from pathlib import Path

import numpy as np
from scipy.signal import lfilter
from skimage.draw import disk

from ...io.arrays.lazy import LazyArray
from ...io.images.ome_tiff import write_image, write_recording
from ...io.protection.gate import Gate
from ...io.tables.tables import write_table
from ...model import Array, Image, Progress, Side
from ...result.apply.cell_masks import mask_reader
from ...simulation.studies import SimulatedDataset, SimulatedStudy, simulate_study
from .folder import is_written

LIST_FILE, _TRUTH_FILE = "datasets.csv", "truth.csv"
_SUITE2P_FILES = ("stat.npy", "iscell.npy", "ops.npy", "F.npy")
_SEED, _SIZE_UM = 0, 240.0
_FRAMES, _DECAY = 600, 0.8
#: Events in a frame. Neurons that express the gene fire more, which gives the tutorial a finding.
_RATE, _ACTIVE_RATE, _ACTIVE_GENE = 0.01, 0.04, "Gad1"


def sample_study() -> SimulatedStudy:
    return simulate_study(_SEED, size_um=_SIZE_UM)


def write_sample_study(folder: Path, progress: Progress) -> Path:
    """Four Suite2p folders, a stack and three rounds with their labels. Gives the list of them.

    `truth.csv` says which simulated neuron each cell is.
    """
    study, gate = sample_study(), Gate()
    volumes = [dataset for dataset in study.datasets if dataset.kind != "day"]
    names = [LIST_FILE, _TRUTH_FILE, *(name for dataset in volumes for name in _files(dataset))]
    rows, truth = [], []
    with progress.step("simulate"), gate.replacing(folder, names, is_written, progress.warn) as new:
        for dataset in progress.each(study.datasets):
            if dataset.kind == "day":
                place = folder / dataset.name
                with gate.replacing(place, _SUITE2P_FILES, is_written, progress.warn) as day:
                    _write_suite2p(day.staging, study, dataset)
                rows.append(
                    [dataset.name, "day", dataset.name, None, dataset.grid.spacing[0], None]
                )
            else:
                _write_volume(new.staging, study, dataset)
                rows.append([dataset.name, dataset.kind, *_files(dataset), None, 0])
            # Suite2p counts from 0, and a label image from 1.
            neurons = enumerate(dataset.neurons, dataset.kind != "day")
            truth += [(dataset.name, int(cell), neuron) for cell, neuron in neurons]
        header = ["name", "kind", "image", "cells", "spacing", "channel"]
        write_table(new.staging / LIST_FILE, header, rows)
        write_table(new.staging / _TRUTH_FILE, ["dataset", "cell_id", "true_neuron"], truth)
    return folder / LIST_FILE


def _files(dataset: SimulatedDataset) -> tuple[str, str]:
    return f"{dataset.name}.ome.tif", f"{dataset.name}-labels.ome.tif"


def _write_volume(folder: Path, study: SimulatedStudy, dataset: SimulatedDataset) -> None:
    grid, (image, labels) = dataset.grid, _files(dataset)
    write_recording(folder / image, study.render(dataset))
    numbers = np.arange(1, len(dataset.cells) + 1, dtype=np.uint16)
    masks = mask_reader(Side(dataset.name, grid, cells=dataset.cells), numbers)
    write_image(folder / labels, Image(LazyArray(masks, grid.shape, np.uint16), grid.spacing))


def _write_suite2p(folder: Path, study: SimulatedStudy, dataset: SimulatedDataset) -> None:
    grid, cells = dataset.grid, dataset.cells
    discs = (
        disk(grid.to_pixels(centre), radius / grid.spacing[0], shape=grid.shape)
        for centre, radius in zip(cells.centres, cells.radii, strict=True)
    )
    stat = [{"ypix": y, "xpix": x, "lam": np.ones(len(y), np.float32)} for y, x in discs]
    image = study.render(dataset).data[0, 0, 0].astype(np.float32)
    options = {"meanImg": image, "Ly": grid.shape[0], "Lx": grid.shape[1], "fs": 5.0}
    parts = np.array(stat), np.ones((len(cells), 2)), np.array(options), _traces(study, dataset)
    for name, content in zip(_SUITE2P_FILES, parts, strict=True):
        np.save(folder / name, content)


def _traces(study: SimulatedStudy, dataset: SimulatedDataset) -> Array:
    rng = np.random.default_rng(study.datasets.index(dataset))
    rates = np.where(study.expresses[_ACTIVE_GENE][dataset.neurons], _ACTIVE_RATE, _RATE)
    events = rng.random((len(rates), _FRAMES)) < rates[:, None]
    calcium = lfilter([1.0], [1.0, -_DECAY], events, axis=1)
    return np.asarray(200 * (1 + rng.normal(calcium, 0.05)), np.float32)
