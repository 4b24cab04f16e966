"""Finding a plane under a whole cranial window: an OME-Zarr of 3 x 3 x 1 mm."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import zarr

from napari_neuroreg import Registration
from napari_neuroreg.geometry.filters import block_means, blur
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.simulation import simulate_block

from .child import measured
from .common import peer_cpu_seconds
from .page import publish, table

SHAPE, SPACING, FACTORS = (500, 3000, 3000), (2.0, 1.0, 1.0), np.array([2, 4, 4])
#: The simulated tissue around the field, and its first voxel. Four blocks meet in its middle.
OWN, CORNER = (100, 640, 640), np.array([340, 680, 680])
SOMATA_PER_MM3, SEEDS = 150_000, (9102, 9103, 9104)
#: The widths of the regions that are searched.
WIDTHS_UM = (1500, 3000)


def light(z: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The illumination at µm positions. It is dimmest at the field, whose blocks thus come last."""
    middle = (CORNER + np.divide(OWN, 2)) * SPACING
    apart = np.sqrt((z - middle[0]) ** 2 + (y - middle[1]) ** 2 + (x - middle[2]) ** 2)
    return (1 + (apart - 500).clip(0) / 1000).astype(np.float32)


def other_tissue(rng: np.random.Generator, like: np.ndarray) -> np.ndarray:
    """The whole coarse level: random somata, with the mean and the spread of the voxels `like`."""
    shape, voxel_um = SHAPE // FACTORS, SPACING * FACTORS
    count = round(SOMATA_PER_MM3 * np.prod(shape * voxel_um / 1000))
    data = rng.standard_exponential(shape, np.float32) / 20
    data[*rng.integers(0, shape, (count, 3)).T] = rng.lognormal(0, 0.6, count)
    data = blur(data, 3.5 / voxel_um)
    sample = data[::10]
    mean, gain = sample.mean(), like.std() / sample.std()
    y, x = np.ogrid[: shape[1], : shape[2]]
    for z, section in enumerate(data):
        lit = light(np.array(z * voxel_um[0]), y * voxel_um[1], x * voxel_um[2])
        section[:] = ((section - mean) * gain + like.mean()).clip(0) * lit
    return data.astype(np.uint16)


def open_levels(path: Path, mode: str) -> list[zarr.Array]:
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    group, datasets, levels = zarr.open_group(path, mode=mode), [], []
    for name, factors in (("0", np.ones(3, int)), ("1", FACTORS)):
        scale = {"type": "scale", "scale": (SPACING * factors).tolist()}
        datasets.append({"path": name, "coordinateTransformations": [scale]})
        shape = (SHAPE // factors).tolist()
        levels.append(group.require_array(name, shape=shape, chunks=(64, 128, 128), dtype="u2"))
    group.attrs["ome"] = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": datasets}]}
    return levels


def main(folder: Path, seeds: tuple[int, ...]) -> None:
    rows, store, peer = [], folder / "window.zarr", peer_cpu_seconds()
    for seed in seeds:
        scene = simulate_block(seed, field_um=500, shape=OWN, spacing=SPACING, tilt_deg=12)
        coarse, is_new = block_means(scene.fixed.data, FACTORS), not store.exists()
        levels = open_levels(store, "a")
        if is_new:
            levels[1][:] = other_tissue(np.random.default_rng(0), coarse)
        for level, data, factors in zip(
            levels, (scene.fixed.data, coarse), (1, FACTORS), strict=True
        ):
            level[tuple(map(slice, CORNER // factors, (CORNER + OWN) // factors))] = data
        write_image(folder / "field.tif", scene.moving)
        true = scene.truth(scene.moving_cells) + CORNER * SPACING
        for width_um in WIDTHS_UM if seed == seeds[0] else WIDTHS_UM[-1:]:
            region, out = [(0, 1000), (0, width_um), (0, width_um)], folder / f"{seed}-{width_um}"
            cost = measured(folder / "field.tif", store, out, region_um=region)
            placed = Registration.load(out).transform(scene.moving_cells)
            error = np.median(np.linalg.norm(placed - true, axis=1))
            passes, size_mm3 = cost["cpu"] / peer, (width_um / 1000) ** 2
            figures = size_mm3, cost["cpu"], passes, passes / size_mm3, cost["gb"], error
            rows.append([seed, *(f"{figure:.3g}" for figure in figures)])
            print(rows[-1], cost["steps"], flush=True)
    header = ["Seed", "mm³", "CPU seconds", "Passes", "Passes per mm³", "Peak GB", "Error, µm"]
    publish(
        "volumes_window",
        f"""# A plane under a whole cranial window

`OMP_NUM_THREADS=1 python -m benchmarks.volumes_window`. The field is 500 µm wide and tilted 12°.
It lies in 640 x 640 x 200 µm of simulated dense cortex, where four blocks meet, and in the dimmest
part of the volume, so that its blocks are searched last. All the rest is random somata, which are
stored only in the pyramid level of 4 µm. Times are CPU time for the whole job, from the files to
the result folder. The targets are 90 passes of ALIKED + LightGlue and 2 GB.

{table(header, rows)}
""",
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name), tuple(map(int, sys.argv[1:])) or SEEDS)
