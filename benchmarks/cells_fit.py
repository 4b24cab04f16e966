"""Real cells beside their image: right ones must stay, and wrong readings be mended or named."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_neuroreg.inputs.cell_fit import placed_on_image
from napari_neuroreg.inputs.sources import Source
from napari_neuroreg.io.cells.cell_files import read_cells
from napari_neuroreg.io.cells.shapes import cells_from_points
from napari_neuroreg.io.tables.tables import read_table
from napari_neuroreg.model import Array, InputError, Progress, Reading, Segmentation, Side

from .common import DATA
from .page import publish, table

OUTCOMES = ("unchanged", "warned", "mended", "refused", "moved wrongly")
#: Image, cells, µm per pixel and channel.
FILES = [
    ("mini2p-confocal/moving.tif", "mini2p-confocal/moving-RoiSet.zip", 0.91, None),
    ("mini2p-confocal/fixed.tif", "mini2p-confocal/fixed-RoiSet.zip", 0.568, None),
    ("cortex-rois/moving.tif", "cortex-rois/moving-RoiSet.zip", 1.31, 0),
    ("cortex-rois/moving.tif", "cortex-rois/moving-RoiSet.zip", 1.31, 1),
    ("plane-in-stack/moving.jpg", "plane-in-stack/moving-RoiSet.zip", 1.31, None),
    ("packed-cells/model.tif", "packed-cells/model_points.csv", 2.5, None),
    ("packed-cells/scene.tif", "packed-cells/scene_points.csv", 2.5, None),
    ("file-samples/suite2p", "file-samples/suite2p", 1.5, None),
]


def cases() -> Iterator[tuple[Side, Segmentation]]:
    fields = read_table(DATA / "fields" / "fields.csv")
    drawn = [
        (f"fields/{name}.tif", f"fields/{name}.csv", float(size), None)
        for name, size in zip(fields.text("name"), fields.text("pixel_um"), strict=True)
        if (DATA / "fields" / f"{name}.csv").exists()
    ]
    for image, cells, size, channel in FILES + drawn:
        found = read_cells(DATA / cells)
        # The packed cells' tables count from 1.
        found = replace(found, cells=found.cells.scaled(1, -cells.startswith("packed")), shape=None)
        yield opened(DATA / image, size, channel), found


def opened(path: Path, size: float, channel: int | None) -> Side:
    return Source.open(path, Reading(spacing=size, channel=channel)).sides(Progress())[0]


def outcome(given: Segmentation, side: Side, right: Array | None) -> str:
    try:
        found = placed_on_image(given, [side], own=False)
    except InputError:
        return "refused"
    if found.cells is given.cells:
        return "warned" if len(found.notes) > len(given.notes) else "unchanged"
    if right is None:
        return "moved wrongly"
    miss = np.linalg.norm(found.cells.centres - right, axis=1) * side.grid.spacing[-1]
    return "mended" if np.quantile(miss, 0.9) < 4 else "moved wrongly"


def mistakes(right: Array, side: Side) -> dict[str, Array]:
    turn, middle = np.deg2rad(2), right.mean(axis=0)
    rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    size = np.array(side.grid.spacing)
    return {
        "y and x swapped": right[:, ::-1],
        "y flipped": right * (-1, 1) + (side.grid.shape[0] - 1, 0),
        "µm for pixels": right * size,
        "divided by the pixel size twice": right / size,
        "swapped and in µm": right[:, ::-1] * size,
        "from a copy of 0.6 times the size": right * 0.6,
        "displaced by 15 µm and turned by 2°": (right - middle) @ rotation
        + middle
        + (12, -9) / size,
    }


def main() -> None:
    counts: dict[str, Counter[str]] = {}
    rng, loaded = np.random.default_rng(0), list(cases())

    def count(kind: str, given: Segmentation | Array, side: Side, right: Array | None) -> None:
        found = given if isinstance(given, Segmentation) else cells_from_points(given, "cells")
        counts.setdefault(kind, Counter())[outcome(found, side, right)] += 1

    for side, found in loaded:
        right = found.cells.centres
        count("Right: as the file has them", found, side, None)
        count("Right: centres only", right, side, None)
        for factor in (1 / 3, 3):
            count("Right: with a pixel size off threefold", right, side.scaled(factor), None)
        for number in (3, 5, 8, 12, 20, 30):
            count("Right: 3 to 30 of them", rng.permutation(right)[:number], side, None)
        image = side.searched
        for noise in (5, 15, 50):
            data = image.data + rng.normal(0, noise * np.nanstd(image.data), image.data.shape)
            noisy = replace(side, image=replace(image, data=data))
            count("Right: under noise of 5 to 50 times the contrast", found, noisy, None)
        for kind, given in mistakes(right, side).items():
            count(f"Wrong: {kind}", given, side, right)
    for at, (side, _) in enumerate(loaded):
        for other, others in (loaded[at - 3], loaded[at - 5], loaded[at - 8]):
            given = others.cells.centres / other.grid.shape * side.grid.shape
            count("Another field's", given, side, None)
    rows = [[kind, *(own[name] for name in OUTCOMES)] for kind, own in counts.items()]
    publish("cells_fit", table(["Cells", *OUTCOMES], rows))


if __name__ == "__main__":
    main()
