"""Time and memory for planes and movies."""

import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

from napari_neuroreg import Image, NoMatchError, register
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.simulation import simulate_movie, simulate_pair

from .child import measured
from .common import (
    DATA,
    REAL_PAIRS,
    at_random_pose,
    peer_matches,
    real_pair,
    seconds,
    seconds_in_turn,
)
from .page import publish, table

FRAMES = 1800


def refuse(moving: Image, fixed: Image) -> None:
    with suppress(NoMatchError):
        register(moving, fixed)
        raise SystemExit(f"{moving.name} was registered to {fixed.name}.")


def time_rows() -> list[list[object]]:
    rows, pairs = [], {name: at_random_pose(real_pair(name), 0) for name in REAL_PAIRS}
    for (name, pair), other in zip(pairs.items(), reversed(pairs.values()), strict=True):
        match = partial(register, pair.moving, pair.fixed)
        jobs = [
            partial(peer_matches, real_pair(name)),
            match,
            partial(match, method="correlation"),
            partial(refuse, pair.moving, other.fixed),
        ]
        peer, own, correlation, refusal = seconds_in_turn(jobs)
        passes = (f"{time:.2f} s, {time / peer:.2f} passes" for time in (own, correlation))
        rows.append(
            [f"`{name}`", f"{peer:.2f} s", *passes, f"{refusal:.1f} s, {refusal / own:.1f} matches"]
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
keypoints) on the upright pair; it does not find a turned field. For "no match", the field is looked
for in the other pair's fixed image. The jobs take turns, and each time is the median of three. The
targets are under one pass for a match, and at most three matches for "no match".

{table(["Pair", "Peer", "Default", "By correlation", "No match"], times)}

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
