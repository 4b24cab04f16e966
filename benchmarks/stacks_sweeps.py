"""The sweeps of Chen et al., beside greedy."""

import numpy as np

from napari_neuroreg import NoMatchError, register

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


def error_um(case: Pair) -> float:
    try:
        return case.error_um(register(case.moving, case.fixed).transform)
    except NoMatchError:
        return np.inf


def main() -> None:
    rows = []
    for name, setting in SETTINGS.items():
        case = cortex_block(201, part=SMALL, **{"turn_deg": 15.0, **setting})
        own = error_um(case)
        placed = greedy_points(case)
        peer = np.median(np.linalg.norm(placed - case.fixed_points, axis=1))
        rows.append([name, f"{own:.2f}", f"{peer:.2f}"])
    publish(
        "stacks_sweeps",
        f"""
# Sweeps for a stack, beside greedy

`python -m benchmarks.stacks_sweeps`. Median error in µm at the cells in 30 x 120 x 120 voxels of
the real `cortex-volume`, against a block made from it (see `stacks`); one run for each
setting. The middle values are 20% of cells erased, a scale of 0.85, and noise of 0.5 times the
image's own spread. The block is turned by only 15°, to suit a local method, except in the last
row.

greedy (picsl-greedy, one thread) tries 200 rigid poses, then fits an affine map and a deformation
to local correlation; its options are in `benchmarks/stack_peers.py`. An error of tens of µm is a
wrong pose; `inf` is the answer "no match".

{table(["Setting", "NeuroReg", "greedy"], rows)}
""",
    )


if __name__ == "__main__":
    main()
