"""The diffeomorphic fit beside ANTs SyN, in 3D and 2D, on one thread each."""

import os
import time
from dataclasses import replace

import numpy as np
import torch

from napari_neuroreg import register
from napari_neuroreg.geometry.transforms import Affine
from napari_neuroreg.methods.deform.diffeomorphic import fit_diffeomorphism

from .common import real_pair
from .page import publish, table
from .stack_cases import SMALL, cortex_block
from .stack_peers import syn_points

PEERS = {
    "SyN, defaults": {},
    "SyN, correlation": {"syn_metric": "CC", "syn_sampling": 2, "reg_iterations": (30, 10, 0)},
}


def compared(name: str, case, **options) -> list[list[object]]:
    result = register(case.moving, case.fixed, **options)
    kept, grid = result.matches[result.matches.kept], case.moving.grid
    pairs = kept.moving, kept.fixed, np.ones(len(kept))
    affine, images = Affine.fit(*pairs), (result.moving.image, result.fixed.image)
    rows = [[name, "Affine start", f"{case.error_um(affine):.2f}", "", "", ""]]
    fits = {
        "Ours, from the affine start": lambda: fit_diffeomorphism(
            affine, pairs, grid, images, "cpu"
        ),
        "Ours, as `--transform` runs it": lambda: (
            replace(result, settings=replace(result.settings, transform="diffeomorphic")).transform
        ),
    }
    for method, work in fits.items():
        start = time.process_time()
        fit = work()
        seconds = time.process_time() - start
        figures = f"{case.error_um(fit):.2f}", f"{seconds:.1f}", *_soundness(fit, grid)
        rows.append(["", method, *figures])
    for method, settings in PEERS.items():
        start = time.process_time()
        placed = syn_points(case.moving, case.fixed, affine, case.moving_points, **settings)
        error = np.median(np.linalg.norm(placed - case.fixed_points, axis=1))
        rows.append(["", method, f"{error:.2f}", f"{time.process_time() - start:.1f}", "", ""])
    print(*rows, sep="\n", flush=True)
    return rows


def _soundness(fit, grid) -> tuple[int, str]:
    """The folded ones of all voxels, and the worst round trip in voxels of every eleventh."""
    points = grid.points()
    landed = fit(points)
    slopes = np.stack(np.gradient(landed, axis=range(grid.ndim)), axis=-1)
    folded = np.linalg.det(slopes) * np.linalg.det(fit.affine.linear) <= 0
    points, landed = (part.reshape(-1, grid.ndim)[::11] for part in (points, landed))
    trip = np.linalg.norm((fit.inverse(landed) - points) / grid.spacing, axis=1)
    return int(folded.sum()), f"{trip.max():.4f}"


def main() -> None:
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"
    torch.set_num_threads(1)
    # Neither library's loading is part of its time.
    import ants  # noqa: F401

    torch.optim.LBFGS([torch.zeros(1, requires_grad=True)]).zero_grad()
    rows = compared("`cortex-volume`, 3D", cortex_block(300, part=SMALL))
    for name in ("mini2p-confocal", "two-photon-fmost"):
        rows += compared(f"`{name}`, 2D", real_pair(name), method="correlation")
    header = ["Pair", "Method", "Median error, µm", "CPU seconds", "Folded voxels"]
    publish(
        "stacks_diffeomorphic",
        f"""
# The diffeomorphic fit, beside ANTs SyN

`python -m benchmarks.stacks_diffeomorphic`: CPU time of the fit alone, in one run, with one thread
each. The 3D pair is 30 x 120 x 120 voxels of the real `cortex-volume` and a
block made from it (see `stacks`). The 2D
pairs are real, and their references are good to only a pixel or two.

Both methods start from the affine fit to the same matches. Ours also has those matches as a weak
term of its loss, which SyN does not; `--transform diffeomorphic` starts from their spline. SyN is
antspyx's `SyNOnly`, with its defaults (mutual information) and with local correlation (radius 2;
30, 10 and 0 iterations).

{table([*header, "Worst round trip, voxels"], rows)}
""",
    )


if __name__ == "__main__":
    main()
