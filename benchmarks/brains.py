"""Surface and volume together, against the volume alone and ANTs SyN, on warps of one template."""

import time
from collections import defaultdict

import numpy as np

from napari_neuroreg.geometry.transforms import sample
from napari_neuroreg.model import Image

from .brain_cases import WARPS, case, registered, scores
from .page import publish, table
from .stack_peers import syn_points

#: Settings were chosen on seeds from 100.
SEEDS = range(2)
_OURS = {
    "Volume only": {"surfaces": False},
    "With the sphere and consistency": {},
}
_SYN = {
    "ANTs SyN, its defaults": {},
    "ANTs SyN, local correlation": {
        "syn_metric": "CC",
        "syn_sampling": 2,
        "reg_iterations": (60, 40, 10),
    },
}


def syn(pair, affine, **options):
    """ANTs from our affine fit: its map of world mm, and the share of the brain that it folds."""
    moving, fixed = (
        Image(v.data, v.space.voxel_mm, v.space.affine[:3, 3])
        for v in (pair.moving.volume, pair.fixed.volume)
    )
    voxels = moving.grid.points()
    landed = syn_points(moving, fixed, affine, voxels.reshape(-1, 3), **options)
    landed = landed.reshape(voxels.shape)
    slopes = np.stack(np.gradient(landed, axis=(0, 1, 2)), axis=-1)
    folded = np.mean(np.linalg.det(slopes[moving.data > 0.2 * moving.data.max()]) <= 0)
    parts = [Image(landed[..., axis], moving.spacing, moving.origin) for axis in range(3)]
    return lambda points: np.column_stack([sample(part, points) for part in parts]), folded


def measure(pair) -> dict[str, dict[str, float]]:
    found, affine = {}, None
    for name, options in ({"Affine": {"surfaces": False, "transform": "affine"}} | _OURS).items():
        start = time.process_time()
        result = registered(pair, **options)
        seconds, quality = time.process_time() - start, result.quality
        affine = affine or result.world
        found[name] = scores(pair, result.world) | {"folded": quality.folded_fraction}
        found[name] |= {"cpu": seconds, "stated": (quality.error_um or np.nan) / 1000}
    for name, options in _SYN.items():
        start = time.process_time()
        world, folded = syn(pair, affine, **options)
        seconds = time.process_time() - start + found["Affine"]["cpu"]
        found[name] = scores(pair, world) | {"folded": folded, "cpu": seconds, "stated": np.nan}
    return found


def _rows(warp: str) -> list[list[str]]:
    runs = defaultdict(list)
    for seed in SEEDS:
        for name, found in measure(case(seed, warp)).items():
            runs[name].append(found)
            print(warp, seed, name, found, flush=True)
    rows = []
    for name, own in runs.items():
        mean = {key: np.mean([one[key] for one in own]) for key in own[0]}
        stated = "" if np.isnan(mean["stated"]) else f"{mean['stated']:.2f}"
        errors = (f"{mean[key]:.2f}" for key in ("median", "worst", "brain"))
        folded = max(one["folded"] for one in own)
        rows.append(
            [name, *errors, stated, f"{mean['dice']:.1f}", f"{folded:.3%}", f"{mean['cpu']:.0f} s"]
        )
    return rows


def main() -> None:
    header = ["Method", "Vertices", "Their 95th percentile", "Whole brain", "Stated error", "Dice"]
    header += ["Most folded", "CPU time"]
    smooth, rough = (table(header, _rows(warp)) for warp in WARPS)
    publish(
        "brains",
        f"""
# Whole brains

`python -m benchmarks.brains`. Real data under simulated warps: `brain-surface` at 2 mm against a
copy that is bent by 4 mm (root mean square), turned by 10°, stretched, shaded and given noise. The
copy's sphere is turned at random, and its vertices are shuffled. **These are warps of one template,
not different people**, whose folds differ and who would align far less well.

Figures are means over {len(SEEDS)} warps. Errors are medians in mm, at the white surface's vertices
and over the brain's voxels. Dice is the mean over the Desikan labels of the left cortical ribbon,
which no method was given. ANTs starts from our affine fit, whose time is included.

Smooth warps, with wavelengths of 50 to 160 mm:

{smooth}

Rough warps, of 20 to 120 mm, whose sphere is also bent by 8°:

{rough}
""",
    )


if __name__ == "__main__":
    main()
