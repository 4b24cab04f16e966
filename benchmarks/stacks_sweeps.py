"""The sweeps and the ablation of Chen et al., beside greedy."""

import time

import numpy as np

from napari_neuroreg import Matches, NoMatchError, Progress, Settings, register
from napari_neuroreg.geometry.transforms import Affine, ThinPlateSpline
from napari_neuroreg.methods.deform.patches import banded
from napari_neuroreg.methods.search.blobs import soma_blobs
from napari_neuroreg.methods.search.clouds import Cloud
from napari_neuroreg.methods.search.overlap import reduced
from napari_neuroreg.methods.search.poses import directions, pose_classes
from napari_neuroreg.methods.search.stacks import CloudSearch

from .common import Pair
from .page import publish, table
from .stack_cases import SMALL, cortex_block
from .stack_peers import greedy_points

SETTINGS = {
    "Middle values": {},
    "No cell erased": {"erased": 0.0},
    "50% erased": {"erased": 0.5},
    "Scale 0.7": {"scale": 0.7},
    "Scale 1.15": {"scale": 1.15},
    "No noise": {"noise": 0.0},
    "Noise 2": {"noise": 2.0},
    "Any turn, mirrored": {"turn_deg": None},
}


def errors(case: Pair) -> list[float]:
    """After each of the four steps."""
    bands = [banded(reduced(image, 2**24, Progress()), 2.0) for image in (case.moving, case.fixed)]
    moving, fixed = (Cloud(soma_blobs(band)) for band in bands)
    search = CloudSearch(moving, fixed, Settings(), Progress())
    classes = pose_classes(directions([np.eye(3)[0]], 20, 0.3), 1.0, True, True)[:24]
    attempts = (attempt for poses in classes for attempt in next(search.draws(poses)))
    attempt = max(attempts, key=lambda one: one.patch.score + one.growth.log_odds)
    own, other = attempt.patch.pairs.T
    patch = Matches.proposed(moving.points[own], fixed.points[other])
    found = [
        case.error_um(kind.fit(pairs.moving, pairs.fixed))
        for kind, pairs in (
            (Affine, patch),
            (Affine, attempt.seeds),
            (Affine, attempt.growth.pairs),
            (ThinPlateSpline, attempt.growth.pairs),
        )
    ]
    # The blobs are passed on, which spares the detector; it has no part in the warp.
    cells = {
        "moving_cells": case.moving.grid.to_pixels(moving.points),
        "fixed_cells": case.fixed.grid.to_pixels(fixed.points),
    }
    try:
        return [*found, case.error_um(register(case.moving, case.fixed, **cells).transform)]
    except NoMatchError:
        return [*found, np.inf]


def main() -> None:
    rows = []
    for name, setting in SETTINGS.items():
        case = cortex_block(201, part=SMALL, **{"turn_deg": 15.0, **setting})
        own, start = errors(case), time.process_time()
        placed = greedy_points(case)
        peer = np.median(np.linalg.norm(placed - case.fixed_points, axis=1))
        figures = [f"{error:.2f}" for error in (*own, peer)]
        rows.append([name, *figures, f"{time.process_time() - start:.0f}"])
    header = ["Setting", "A", "A, B", "A to C, affine", "A to C, spline", "**A to D**", "greedy"]
    publish(
        "stacks_sweeps",
        f"""
# Sweeps and ablation for a stack, beside greedy

`python -m benchmarks.stacks_sweeps`. Median error in µm at the cells in 30 x 120 x 120 voxels of
the real `cortex-volume`, against a block made from it (see `stacks`); one run for each
setting. The middle values are 20% of cells erased, a scale of 0.85, and noise of 0.5 times the
image's own spread. The block is turned by only 15°, to suit a local method, except in the last
row.

The steps are A, candidate pairs (an affine fit to the best patch); B, their Maximum Rotation
Set; C, growth; and D, the phase-correlation field, which gives the result of `register`. greedy
(picsl-greedy, one thread) tries 200 rigid poses, then fits an affine map and a deformation to local
correlation; its options are in `benchmarks/stack_peers.py`. An error of tens of µm is a wrong pose;
`inf` is the answer "no match".

{table([*header, "greedy's CPU seconds"], rows)}
""",
    )


if __name__ == "__main__":
    main()
