"""Time and memory for large volumes, read from disk.

A number after the module's name is the seed. With a further 1, only the first volume is tried.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
import zarr

from napari_neuroreg import Registration
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.simulation import simulate_block

from .child import measured
from .common import peer_cpu_seconds
from .page import publish, table

SHAPE, SPACING = (400, 923, 1230), (2.0, 0.65, 0.65)
#: Only this many sections are simulated around the field; see `sections`.
SIMULATED = 100
BRAIN, CORNER = (5000, 10_000, 10_000), (2048, 4096, 5120)


def sections(own: np.ndarray, other: np.ndarray, count: int):
    """`own` amid sections of other tissue, which is flipped and shifted anew for each repeat."""
    rng = np.random.default_rng(0)
    for part in range(count // SIMULATED):
        if part == 2:
            yield from own
            continue
        flips, shifts = rng.choice([-1, 1], 3), rng.integers(0, 900, 2)
        for section in other[:: flips[0], :: flips[1], :: flips[2]]:
            yield np.roll(section, shifts, axis=(0, 1))


def write_brain(path: Path, block: Path) -> None:
    """A 1 TB OME-Zarr of which only the block's chunks are stored."""
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": SPACING}]}
    group = zarr.open_group(path, mode="w")
    group.attrs["ome"] = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [level]}]}
    array = group.create_array("0", shape=BRAIN, chunks=(64, 256, 256), dtype="u2")
    array[tuple(slice(a, a + n) for a, n in zip(CORNER, SHAPE, strict=True))] = tifffile.imread(
        block
    )


def main(seed: int = 1, rows_wanted: int = 3) -> None:
    scene, other = (
        simulate_block(seed, field_um=500, shape=(SIMULATED, *SHAPE[1:]), tilt_deg=14)
        for seed in (seed, seed + 1)
    )
    true = scene.truth(scene.moving_cells) + np.array([2 * SIMULATED * SPACING[0], 0, 0])
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_image(folder / "field.tif", scene.moving)

        def run(label: str, target: str, fixed: str, corner=(0, 0, 0), **options) -> None:
            cost = measured(folder / "field.tif", folder / fixed, folder / "out", **options)
            peer = peer_cpu_seconds()
            placed = Registration.load(folder / "out").transform(scene.moving_cells)
            error = np.median(np.linalg.norm(placed - np.multiply(corner, SPACING) - true, axis=1))
            slowest = sorted(cost["steps"].items(), key=lambda step: -step[1])[:3]
            steps = ", ".join(f"{step} {seconds:.1f}" for step, seconds in slowest)
            figures = f"{cost['cpu']:.1f}", f"{cost['cpu'] / peer:.1f}", f"{cost['gb']:.2f}"
            rows.append([label, *figures, target, f"{error:.1f}", steps])
            print(rows[-1], flush=True)

        def write_block(file: str, depth: int) -> None:
            planes = sections(scene.fixed.data, other.fixed.data, depth)
            shape = (depth, *SHAPE[1:])
            tifffile.imwrite(folder / file, planes, shape=shape, dtype="u2", bigtiff=True)

        write_block("block.tif", SHAPE[0])
        run("400 x 923 x 1230, TIFF", "4 passes, 1 GB", "block.tif", fixed_spacing=SPACING)
        if rows_wanted == 1:
            return
        write_brain(folder / "brain.zarr", folder / "block.tif")
        region = [(a, a + n) for a, n in zip(CORNER, SHAPE, strict=True)]
        run(
            "The same as a region of a 1 TB OME-Zarr",
            "as above",
            "brain.zarr",
            CORNER,
            region=region,
        )
        write_block("large.tif", 10 * SHAPE[0])
        run("4000 x 923 x 1230, TIFF", "12x the first, 3 GB", "large.tif", fixed_spacing=SPACING)
    header = ["Volume, 16-bit", "CPU seconds", "Peer passes", "Peak GB", "Target", "Error, µm"]
    publish(
        "volumes_speed",
        f"""# Time and memory for large volumes

`OMP_NUM_THREADS=1 python -m benchmarks.volumes_speed`, on simulated dense cortex at 2 x 0.65 x 0.65
µm. The field is 500 µm wide and tilted 14°. It lies in {SIMULATED} sections of its own tissue; the
rest of the volume is other tissue, repeated under flips and shifts. Times are CPU time for the
whole job, from the files to the result folder, once the networks are loaded. The files had just
been written, so they came from the system's cache. ALIKED + LightGlue is timed after each job.

{table([*header, "Slowest steps, s"], rows)}
""",
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
