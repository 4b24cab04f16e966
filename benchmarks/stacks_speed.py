"""Time and memory for two volumes of 300 x 1000 x 1000, from their files to the result folder."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_neuroreg import Registration
from napari_neuroreg.io.base.lazy import LazyArray, indices
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.model import Grid, Image
from napari_neuroreg.simulation import simulate_stacks

from .child import measured
from .page import publish, table

#: The tissue is imaged in voxels this many times as large, which are then repeated.
_COARSER = (2, 4, 4)
_GRID = Grid((150, 250, 250), (3.0, 2.0, 2.0), (0.0, 0.0, 0.0))


def _finer(image: Image) -> Image:
    def read(box):
        planes = image.data[np.array(indices(box[0])) // _COARSER[0]]
        return planes.repeat(_COARSER[1], 1).repeat(_COARSER[2], 2)[:, *box[1:]]

    data = LazyArray(read, np.multiply(image.data.shape, _COARSER).tolist(), image.data.dtype)
    return replace(image, data=data, spacing=tuple(np.divide(image.spacing, _COARSER)))


def main() -> None:
    scene = simulate_stacks(400, moving=_GRID, fixed=_GRID)
    with tempfile.TemporaryDirectory() as name:
        paths = [Path(name) / file for file in ("moving.ome.tif", "fixed.ome.tif", "result")]
        for path, image in zip(paths, (scene.moving, scene.fixed), strict=False):
            write_image(path, _finer(image))
        run = measured(*paths, transform="diffeomorphic")
        result = Registration.load(paths[2])
    # A coarse voxel's centre is the middle of the fine ones that repeat it.
    shift = (np.subtract(_COARSER, 1) / 2) * np.divide(_GRID.spacing, _COARSER)
    source, target = scene.moving_cells[scene.pairs[:, 0]], scene.fixed_cells[scene.pairs[:, 1]]
    error = np.median(np.linalg.norm(result.transform(source + shift) - target - shift, axis=1))
    rows = [
        ["Peak memory", f"{run['gb']:.2f} GB"],
        ["Median error", f"{error:.2f} µm"],
        ["Cells paired", f"{result.cells.paired.sum():,} of {len(result.cells):,}"],
        ["Wall time, with writing", f"{run['seconds']:.0f} s"],
        ["CPU time", f"{run['cpu']:.0f} s"],
        *(
            [f"Wall time to {step}", f"{time:.0f} s"]
            for step, time in run["steps"].items()
            if time > 1
        ),
    ]
    publish(
        "stacks_speed",
        f"""
# Time and memory for two large volumes

`python -m benchmarks.stacks_speed`. Simulated dense cortex: two uint16 OME-TIFFs of 300 x 1000 x
1000 voxels (1.5 x 0.5 x 0.5 µm, 600 MB each) at a random orientation, with no cells given and
`--transform diffeomorphic`. One run, in a process of its own, from the files to the result folder.

{table(["Figure", "Measured"], rows)}
""",
    )


if __name__ == "__main__":
    main()
