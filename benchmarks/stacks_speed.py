"""Time and memory for two volumes of 300 x 1000 x 1000, from their files to the result folder."""

import compileall
import subprocess
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_neuroreg import Registration, register
from napari_neuroreg.io.arrays.lazy import LazyArray, indices
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.model import Grid, Image
from tests.simulated.stacks import simulate_stacks

from .child import command_cost
from .common import ROOT, peer_seconds
from .page import publish, table

#: The tissue is imaged in voxels this many times as large, which are then repeated.
_COARSER = (2, 4, 4)
_GRID = Grid((150, 250, 250), (3.0, 2.0, 2.0), (0.0, 0.0, 0.0))
#: The commit that is the baseline.
_RELEASE = "3d684c6"


def _finer(image: Image) -> Image:
    def read(box):
        planes = image.data[np.array(indices(box[0])) // _COARSER[0]]
        return planes.repeat(_COARSER[1], 1).repeat(_COARSER[2], 2)[:, *box[1:]]

    data = LazyArray(read, np.multiply(image.data.shape, _COARSER).tolist(), image.data.dtype)
    return replace(image, data=data, spacing=tuple(np.divide(image.spacing, _COARSER)))


def _released_source(folder: Path) -> Path:
    archive = folder / "release.zip"
    subprocess.run(["git", "archive", "--output", archive, _RELEASE, "src"], cwd=ROOT, check=True)
    with zipfile.ZipFile(archive) as files:
        files.extractall(folder)
    return folder / "src"


def _warm_up() -> None:
    """Numba compiles the search once after an installation, which is not timed."""
    cells = np.random.default_rng(0).uniform(0, 200, (300, 3))
    register(cells, cells, moving_spacing=(1, 1, 1), fixed_spacing=(1, 1, 1))


def main() -> None:
    scene = simulate_stacks(400, moving=_GRID, fixed=_GRID)
    # A coarse voxel's centre is the middle of the fine ones that repeat it.
    shift = (np.subtract(_COARSER, 1) / 2) * np.divide(_GRID.spacing, _COARSER)
    own, other = scene.moving_cells[scene.pairs[:, 0]], scene.fixed_cells[scene.pairs[:, 1]]
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        paths = folder / "moving.ome.tif", folder / "fixed.ome.tif"
        for path, image in zip(paths, (scene.moving, scene.fixed), strict=True):
            write_image(path, _finer(image))
        _warm_up()
        for label, source in (("This version", ROOT / "src"), (_RELEASE, _released_source(folder))):
            compileall.compile_dir(source, quiet=1)
            options = "--transform", "diffeomorphic", "--out", folder / label
            seconds, gb = command_cost("register", *paths, *options, source=source)
            result = Registration.load(folder / label)
            error = np.median(np.linalg.norm(result.transform(own + shift) - other - shift, axis=1))
            paired = f"{result.cells.paired.sum():,} of {len(result.cells):,}"
            rows.append([label, f"{seconds:.0f}", f"{gb:.2f}", f"{error:.2f}", paired])
    publish(
        "stacks_speed",
        f"""
# Time and memory for two large volumes

`python -m benchmarks.stacks_speed`. Simulated dense cortex: two uint16 OME-TIFFs of 300 x 1000 x
1000 voxels (1.5 x 0.5 x 0.5 µm, 600 MB each) at a random orientation, with no cells given and
`--transform diffeomorphic`. Each is one run of the whole command. The target is two thirds of
the time of commit {_RELEASE}. A pass of the peer took {peer_seconds():.1f} s.

{table(["Version", "Seconds", "Peak GB", "Median error, µm", "Cells paired"], rows)}
""",
    )


if __name__ == "__main__":
    main()
