"""Finding planes that were cut from a real volume. `depth` does so in simulated ones."""

import numpy as np
import tifffile
from scipy import ndimage

from napari_neuroreg import Image, NoMatchError, register
from napari_neuroreg.geometry.transforms import sample
from napari_neuroreg.model import Grid

from .common import DATA
from .page import publish, table

CUTS = 8


def misses(moving: Image, volume: Image, truth) -> np.ndarray:
    """(n, 3): how far the registration is from `truth` over the field; empty for no match."""
    try:
        result = register(moving, volume)
    except NoMatchError:
        return np.empty((0, 3))
    points = moving.grid.points()[::8, ::8].reshape(-1, 2)
    points = points[volume.grid.contains(truth(points))]
    return result.transform(points) - truth(points)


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
    publish(
        "volumes",
        f"""# Planes cut from a real volume

`python -m benchmarks.volumes`, with default settings. A run's error is the median over the field;
the table gives the median of the runs, and in brackets the worst.

Fields of 500 µm, tilted 3 to 14° (the volume is 150 µm deep), bent, shrunk, blurred, shaded and
given shot noise. Both sides come from one recording, so this is easier than two microscopes. The
target is 1 voxel, of 5 x 2 x 2 µm.

{table(["Volume", "Found", "Error, voxels"], [real_row()])}
""",
    )


if __name__ == "__main__":
    main()
