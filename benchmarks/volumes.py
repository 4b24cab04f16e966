"""Finding a plane in a volume: simulated blocks, planes cut from a real volume, wrong blocks."""

import numpy as np
import tifffile
from scipy import ndimage

from napari_neuroreg import Image, NoMatchError, register
from napari_neuroreg.geometry.transforms import sample
from napari_neuroreg.model import Grid
from napari_neuroreg.simulation import simulate_block

from .common import DATA
from .page import publish, table
from .unrelated import KINDS, outcome, summary

BLOCKS = 40
SHAPE, SPACING = (100, 480, 480), (2.0, 0.9, 0.9)
CUTS = 8
#: A field that is this far off is on other cells.
WRONG_UM = 10.0


def misses(moving: Image, volume: Image, truth) -> np.ndarray:
    """(n, 3): how far the registration is from `truth` over the field; empty for no match."""
    try:
        result = register(moving, volume)
    except NoMatchError:
        return np.empty((0, 3))
    points = moving.grid.points()[::8, ::8].reshape(-1, 2)
    points = points[volume.grid.contains(truth(points))]
    return result.transform(points) - truth(points)


def block_row(name: str, runs: list[np.ndarray]) -> list[object]:
    found = [miss for miss in runs if len(miss)]
    across = [np.median(np.linalg.norm(miss[:, 1:], axis=1)) for miss in found]
    depth = [np.median(np.abs(miss[:, 0])) for miss in found]
    wrong = sum(np.median(np.linalg.norm(miss, axis=1)) > WRONG_UM for miss in found)
    spans = [f"{np.median(values):.2f} ({max(values):.2f})" for values in (across, depth)]
    return [name, f"{len(found)} of {len(runs)}", *spans, wrong]


def cut_plane(volume: Image, rng: np.random.Generator):
    """A field of 500 µm as another microscope might see it, and its true place in the volume."""
    turn, heading, *phases = rng.uniform(0, 2 * np.pi, 5)
    axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    axes = axes * (1, rng.choice([-1, 1])) * rng.uniform(0.8, 0.95)
    slope = np.tan(np.radians(rng.uniform(3, 14))) * np.array([np.cos(heading), np.sin(heading)])
    centre = volume.grid.bounds.mean(axis=0) + rng.uniform(-1, 1, 3) * (5, 150, 200)
    grid = Grid((400, 400), (1.25, 1.25), (0.0, 0.0))

    def truth(points: np.ndarray) -> np.ndarray:
        across = (points - 250) @ axes.T + 4 * np.sin(points[..., ::-1] / 70 + phases[:2])
        depth = across @ slope + 5 * np.sin(points.sum(axis=-1) / 130 + phases[2])
        return centre + np.concatenate([depth[..., None], across], axis=-1)

    placed = truth(grid.points())
    light = np.mean([sample(volume, placed + np.array([z, 0, 0])) for z in (-4, 0, 4)], axis=0)
    light = ndimage.gaussian_filter(np.nan_to_num(light, nan=np.nanmedian(light)), 1.2) ** 0.8
    shading = 1 - 0.5 * ((grid.points() - 250) ** 2).sum(axis=-1) / (2 * 250**2)
    photons = rng.poisson(shading * (40 * light / light.mean() + 10))
    return Image(photons.astype(np.float32), grid.spacing), truth


def real_row() -> list[object]:
    volume = Image(tifffile.imread(DATA / "cortex-volume" / "volume.tif"), (5, 2, 2))
    rng = np.random.default_rng(0)
    runs = [
        misses(plane, volume, truth)
        for plane, truth in (cut_plane(volume, rng) for _ in range(CUTS))
    ]
    errors = [
        np.median(np.linalg.norm(miss / volume.spacing, axis=1)) for miss in runs if len(miss)
    ]
    return [
        "`cortex-volume`",
        f"{len(errors)} of {CUTS}",
        f"{np.median(errors):.2f} ({max(errors):.2f})",
    ]


def main() -> None:
    real = real_row()
    runs = {kind: [] for kind in KINDS}
    wrong = {kind: [] for kind in KINDS}
    for kind in KINDS:
        stranger = simulate_block(7999, kind, shape=SHAPE, spacing=SPACING).moving
        for seed in range(8000, 8000 + BLOCKS // len(KINDS)):
            look = ("typical", "hard")[seed % 2]
            scene = simulate_block(seed, kind, shape=SHAPE, spacing=SPACING, appearance=look)
            runs[kind].append(misses(scene.moving, scene.fixed, scene.truth))
            wrong[kind].append(outcome(stranger, scene.fixed))
            stranger = scene.moving
            print(kind, seed, len(runs[kind][-1]) > 0, wrong[kind][-1], flush=True)
    header = ["Tissue", "Found", "Across, µm", "In depth, µm", "Wrongly placed"]
    wrong_header = ["Tissue", "Number", "Registered", "Significance: median, highest"]
    size = " x ".join(f"{length:.0f}" for length in np.multiply(SHAPE, SPACING))
    publish(
        "volumes",
        f"""# A plane in a volume

`python -m benchmarks.volumes`, with default settings. A run's error is the median over the field;
the tables give the median of the runs, and in brackets the worst.

## Simulated blocks

Fields of 350 µm in blocks of {size} µm: tilted up to 20°, curved, bent, at any rotation
and mirroring, with 30% of the cells missing. Half have the simulator's hard appearance. The targets
are 95% found, 2 µm across, 4 µm in depth, and none placed more than {WRONG_UM:g} µm off.

{table(header, [block_row(kind, runs[kind]) for kind in KINDS])}

## Each field in the next one's block

{table(wrong_header, [summary(kind, wrong[kind]) for kind in KINDS])}

## Planes cut from a real volume

Fields of 500 µm, tilted 3 to 14° (the volume is 150 µm deep), bent, shrunk, blurred, shaded and
given shot noise. Both sides come from one recording, so this is easier than two microscopes. The
target is 1 voxel, of 5 x 2 x 2 µm.

{table(["Volume", "Found", "Error, voxels"], [real])}
""",
    )


if __name__ == "__main__":
    main()
