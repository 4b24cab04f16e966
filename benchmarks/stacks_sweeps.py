"""The sweeps and the ablation of Chen et al., beside greedy."""

import time

import numpy as np
from napari_neuroreg.methods.search.candidates import PatchSearch

from napari_neuroreg import NoMatchError, Progress, Settings, register
from napari_neuroreg.geometry.transforms import Affine, ThinPlateSpline
from napari_neuroreg.methods.deform.patches import PatchCorrelation, banded
from napari_neuroreg.methods.search.blobs import soma_blobs
from napari_neuroreg.methods.search.clouds import Cloud
from napari_neuroreg.methods.search.overlap import reduced
from napari_neuroreg.methods.search.stacks import draws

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
    likeness = PatchCorrelation(*bands)
    candidates = PatchSearch(moving, fixed, 0.9, likeness).draw(
        0.9, np.random.default_rng(0), Progress()
    )
    scales = (draws(moving, fixed, s, Settings(), Progress(), likeness) for s in (0.9, 0.7, 1.15))
    attempt = max(
        (attempt for tried in scales for attempt in next(tried)),
        key=lambda attempt: len(attempt.growth.pairs),
    )
    found = [
        case.error_um(kind.fit(moving.points[pairs[:, 0]], fixed.points[pairs[:, 1]]))
        for kind, pairs in (
            (Affine, candidates.pairs),
            (Affine, attempt.pairs),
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

The steps are A, candidate pairs (an affine fit to all of the first draw); B, their Maximum Rotation
Set; C, growth; and D, the phase-correlation field, which gives the result of `register`. greedy
(picsl-greedy, one thread) tries 200 rigid poses, then fits an affine map and a deformation to local
correlation; its options are in `benchmarks/stack_peers.py`. An error of tens of µm is a wrong pose;
`inf` is the answer "no match".

{table([*header, "greedy's CPU seconds"], rows)}
""",
    )


if __name__ == "__main__":
    main()
