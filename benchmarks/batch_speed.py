"""The throughput of `neuroreg batch` with two workers, beside that with one."""

import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.io.tables.tables import write_table
from napari_neuroreg.simulation import simulate_block
from napari_neuroreg.workflows.batch.state import list_sites

from .page import publish, table

VOLUMES, TURNS, RUNS = 4, 4, 3
SHAPE, SPACING = (40, 240, 240), (2.5, 1.3, 1.3)


def write_study(folder: Path) -> Path:
    rows = []
    for seed in range(VOLUMES):
        scene = simulate_block(
            seed, field_um=280, shape=SHAPE, spacing=SPACING, tilt_deg=5, missing=0.1
        )
        write_image(folder / f"volume-{seed}.tif", scene.fixed)
        for turn in range(TURNS):
            rows.append((f"field-{seed}-{turn}.tif", f"volume-{seed}.tif", "correlation"))
            field = replace(scene.moving, data=np.rot90(scene.moving.data, turn))
            write_image(folder / rows[-1][0], field)
    write_table(folder / "sites.csv", ["moving", "fixed", "method"], rows)
    return folder / "sites.csv"


def timed(sites: Path, workers: int) -> tuple[float, int]:
    """The wall time of the whole command, and how many sites it registered."""
    out = Path(tempfile.mkdtemp(dir=sites.parent))
    command = [sys.executable, "-m", "napari_neuroreg", "batch", sites, "--out", out]
    start = time.perf_counter()
    subprocess.run([*command, "--workers", str(workers)], stdout=subprocess.DEVNULL)
    seconds = time.perf_counter() - start
    return seconds, sum(site.status == "registered" for site in list_sites(out))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        sites = write_study(Path(folder))
        runs = np.median([[timed(sites, n) for n in (1, 2)] for _ in range(RUNS)], axis=0)
    count, alone = VOLUMES * TURNS, runs[0, 0]
    rows = [
        [workers, f"{registered:.0f} of {count}", f"{seconds:.1f} s", f"{alone / seconds:.2f}x"]
        for workers, (seconds, registered) in enumerate(runs, 1)
    ]
    publish(
        "batch_speed",
        "# Throughput of a batch\n\n"
        f"Simulated data: {VOLUMES} small blocks of {' x '.join(map(str, SHAPE))} voxels, each "
        f"with one field given at {TURNS} rotations, by the correlation method. The time is that "
        "of the whole command, from starting the workers to writing the contact sheet: the median "
        f"of {RUNS} runs of each, in turn. Each worker has one thread. The target for two workers "
        "is 1.8x.\n\n"
        + table(["Workers", "Registered", "Time", "Throughput"], rows)
        + "\n\nCommand: `python -m benchmarks.batch_speed`.",
    )


if __name__ == "__main__":
    main()
