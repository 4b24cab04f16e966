"""The built-in soma detector: `python -m benchmarks.cells_detector`."""

import csv
from collections.abc import Iterator

import numpy as np
import tifffile
from scipy.spatial import KDTree
from skimage.feature import blob_dog

from napari_neuroreg import Image, Progress
from napari_neuroreg.methods.cells.detection import detect_cells
from napari_neuroreg.methods.cells.soma_size import soma_diameter_um, working_diameter_um
from napari_neuroreg.result.core.overlay import stretched
from napari_neuroreg.simulation import simulate_block, simulate_pair

from .cells import SPACINGS, real_cells
from .common import DATA
from .page import publish, table

HIT_UM = 4.0
#: The peer gets whichever of these gives it the best F1 on each image.
PEER_THRESHOLDS = (0.01, 0.02, 0.04, 0.07, 0.11, 0.16)
#: As for a zebrafish, a mouse, and expanded tissue.
FACTORS = (0.45, 1.0, 2.4)


def scores(found: np.ndarray, true: np.ndarray) -> tuple[float, float, float]:
    """F1, recall and precision, counting mutual nearest neighbours within `HIT_UM`."""
    if not len(found):
        return 0.0, 0.0, 0.0
    distance, nearest = KDTree(found).query(true)
    mutual = KDTree(true).query(found[nearest])[1] == np.arange(len(true))
    hits = (mutual & (distance < HIT_UM)).sum()
    return 2 * hits / (len(found) + len(true)), hits / len(true), hits / len(found)


def row(label: str, image: Image, true: np.ndarray) -> list[object]:
    spacing, data = np.array(image.spacing), stretched(np.asarray(image.data, np.float32))
    blobs = (blob_dog(data, 2.8 / spacing, 5 / spacing, threshold=t) for t in PEER_THRESHOLDS)
    peer = max(scores(found[:, : image.ndim] * spacing, true) for found in blobs)
    diameter_um = working_diameter_um(image, Progress())
    ours = scores(detect_cells(image, Progress(), diameter_um=diameter_um).centres, true)
    return [label, len(true), *("{:.3f} ({:.0%}, {:.0%})".format(*s) for s in (ours, peer))]


def real_images() -> Iterator[tuple[str, Image, np.ndarray]]:
    """Each with the centres of its ROIs in µm."""
    for name, role, kind in (
        ("cortex-rois", "moving", "two-photon"),
        ("mini2p-confocal", "moving", "two-photon"),
        ("mini2p-confocal", "fixed", "confocal"),
    ):
        size = SPACINGS[name][role == "fixed"]
        data = tifffile.imread(DATA / name / f"{role}.tif").astype(np.float32)
        image = Image(data[0] if data.ndim == 3 else data, (size, size))
        yield f"`{name}`, {kind}", image, real_cells(name, role).centres * size
    with (DATA / "fields" / "fields.csv").open(newline="") as file:
        fields = sorted((row["name"], row["pixel_um"]) for row in csv.DictReader(file))
    for name, size in fields:
        if (rois := DATA / "fields" / f"{name}.csv").exists():
            data = tifffile.imread(rois.with_suffix(".tif")).astype(np.float32)
            centres = np.loadtxt(rois, delimiter=",", skiprows=1) * float(size)
            yield f"`{name}`", Image(data, (float(size),) * 2), centres


def size_row(label: str, image: Image) -> list[object]:
    """The estimate for the image stated to be larger or smaller, divided by that factor."""
    found = (soma_diameter_um(image.moved(factor), Progress()) for factor in FACTORS)
    return [label, *(f"{d / f:.1f}" if d else "none" for d, f in zip(found, FACTORS, strict=True))]


def main() -> None:
    real = list(real_images())
    rows = [row(*case) for case in real]
    for kind in ("dense", "sparse"):
        pair = simulate_pair(400, kind)
        rows.append(row(f"Simulated {kind}, two-photon", pair.moving, pair.moving_cells))
        rows.append(row(f"Simulated {kind}, ex vivo", pair.fixed, pair.fixed_cells))
    block = simulate_block(400, field_um=100, shape=(40, 130, 130), spacing=(2, 1.2, 1.2))
    rows.append(row("Simulated dense volume", block.fixed, block.fixed_cells))
    sizes = [size_row(label, image) for label, image, _ in real]
    page = f"""
# The soma detector

Made by `python -m benchmarks.cells_detector`. The detector was trained on none of these images. A
hit lies within {HIT_UM:g} µm of the centre of an ROI. Each figure is F1 (recall, precision).

The peer is scikit-image's `blob_dog`, at the best of {len(PEER_THRESHOLDS)} thresholds for each
image, which a user could not know. Ours has one setting for all.

{table(["Image", "Cells", "Built in", "`blob_dog`"], rows)}

The estimated diameter of a soma in µm, when the pixel size is multiplied by a factor. The estimate
is divided by that factor again, so each row should be constant.

{table(["Image", *(f"x {factor:g}" for factor in FACTORS)], sizes)}
"""
    publish("cells_detector", page)


if __name__ == "__main__":
    main()
