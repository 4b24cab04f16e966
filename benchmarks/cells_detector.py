"""The built-in soma detector: `python -m benchmarks.cells_detector`."""

import numpy as np
import tifffile
from scipy.spatial import KDTree
from skimage.feature import blob_dog

from napari_neuroreg import Image, Progress
from napari_neuroreg.methods.cells.detection import detect_cells
from napari_neuroreg.result.core.overlay import stretched
from napari_neuroreg.simulation import simulate_block, simulate_pair

from .cells import SPACINGS, real_cells
from .common import DATA
from .page import publish, table

HIT_UM = 4.0
#: The peer gets whichever of these gives it the best F1 on each image.
PEER_THRESHOLDS = (0.01, 0.02, 0.04, 0.07, 0.11, 0.16)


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
    ours = scores(detect_cells(image, Progress()).centres, true)
    return [label, len(true), *("{:.2f} ({:.0%}, {:.0%})".format(*s) for s in (ours, peer))]


def main() -> None:
    rows = []
    for name, role, kind in (
        ("cortex-rois", "moving", "two-photon, mostly dark nuclei"),
        ("mini2p-confocal", "moving", "two-photon"),
        ("mini2p-confocal", "fixed", "confocal"),
    ):
        size = SPACINGS[name][role == "fixed"]
        data = tifffile.imread(DATA / name / f"{role}.tif").astype(np.float32)
        image = Image(data[0] if data.ndim == 3 else data, (size, size))
        rows.append(row(f"Real `{name}`, {kind}", image, real_cells(name, role).centres * size))
    for kind in ("dense", "sparse"):
        pair = simulate_pair(400, kind)
        rows.append(row(f"Simulated {kind}, two-photon", pair.moving, pair.moving_cells))
        rows.append(row(f"Simulated {kind}, ex vivo", pair.fixed, pair.fixed_cells))
    block = simulate_block(400, field_um=100, shape=(40, 130, 130), spacing=(2, 1.2, 1.2))
    rows.append(row("Simulated dense volume", block.fixed, block.fixed_cells))
    page = f"""
# The soma detector

Made by `python -m benchmarks.cells_detector`. The detector was trained on simulated images only,
from other seeds than these. The real images' ROIs are those of Wang et al. 2026. A hit lies within
{HIT_UM:g} µm. Each figure is F1 (recall, precision).

The peer is scikit-image's `blob_dog`, at the best of {len(PEER_THRESHOLDS)} thresholds for each
image, which a user could not know. Ours has one threshold for all.

{table(["Image", "Cells", "Built in", "`blob_dog`"], rows)}
"""
    publish("cells_detector", page)


if __name__ == "__main__":
    main()
