"""Time and memory for planes and movies."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

from napari_neuroreg import register
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.simulation import simulate_movie, simulate_pair

from .child import measured
from .common import DATA, REAL_PAIRS, at_random_pose, peer_seconds, real_pair, seconds
from .page import publish, table

FRAMES = 1800


def time_rows() -> list[list[object]]:
    rows = []
    for name in REAL_PAIRS:
        peer, pair = peer_seconds(name), at_random_pose(real_pair(name), 0)
        for method in ("learned", "correlation"):
            job = partial(register, pair.moving, pair.fixed, method=method)
            own = seconds(job)
            steps = ", ".join(f"{s} {t:.2f}" for s, t in job().seconds.items() if t >= 0.05)
            rows.append(
                [f"`{name}`", method, f"{own:.2f}", f"{peer:.2f}", f"{own / peer:.2f}", steps]
            )
    return rows


def memory_rows(folder: Path) -> list[list[object]]:
    scene = simulate_pair(1, size_um=512, moving_spacing=1.0)
    write_image(folder / "slab.tif", scene.fixed)
    frames = simulate_movie(scene, FRAMES // 3, motion_px=1.5)
    tifffile.imwrite(
        folder / "movie.tif",
        (frames[index % len(frames)] for index in range(FRAMES)),
        shape=(FRAMES, *frames.shape[1:]),
        dtype=np.uint16,
    )
    real = DATA / "mini2p-confocal"
    movie = folder / "movie.tif", folder / "slab.tif"
    jobs = {
        "`mini2p-confocal`": (real / "moving.tif", real / "fixed.tif", {}),
        f"Simulated movie, {FRAMES} x 512 x 512, mean": (*movie, {}),
        "The same, correlation image with motion correction, by cells": (
            *movie,
            {"projection": "correlation", "motion_correction": True, "method": "cells"},
        ),
    }
    costs = {name: measured(a, b, folder / "out", **more) for name, (a, b, more) in jobs.items()}
    return [[name, f"{cost['seconds']:.1f}", f"{cost['gb']:.2f}"] for name, cost in costs.items()]


def main() -> None:
    times = time_rows()
    with tempfile.TemporaryDirectory() as folder:
        memory = memory_rows(Path(folder))
    command = [sys.executable, "-m", "napari_neuroreg", "--help"]
    help_seconds = seconds(lambda: subprocess.check_output(command))
    publish(
        "planes_speed",
        f"""# Time and memory for planes

`python -m benchmarks.planes_speed`.

## A real pair at an unknown pose

The time is that of `register`, once imported and loaded: search, matching, fit, error estimate and
cell identities. The peer is one pass of kornia's ALIKED + LightGlue (published weights, 1,024
keypoints) on the upright pair, timed in the same run; it does not find a turned field. The target
is at most twice the peer, and the goal is less than once.

{table(["Pair", "Method", "Seconds", "Peer", "Ratio", "Steps, s"], times)}

## From files to the result folder

Each job runs in a process of its own. The movie is 600 simulated frames, three times over.
The target is under 1.5 GB. This slab's somata are faint among bright puncta, so the correlation
image, which shows only somata, is found by cells and not by the default method.

{table(["Moving", "Seconds", "Peak GB"], memory)}

`neuroreg --help` takes {help_seconds:.2f} s; the target is 0.5 s.
""",
    )


if __name__ == "__main__":
    main()
