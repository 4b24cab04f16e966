"""Five simulated planes in a series of sections: pairs found, time and memory, from files.

python -m benchmarks.sections [WORD ...] [--seeds 101 102 103]

WORDs pick the cases whose names hold any of them.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from napari_neuroreg import Registration
from napari_neuroreg.simulation import SimulatedExperiment, write_section_sample
from napari_neuroreg.simulation.experiments import PLANE_PIXEL_UM

from .child import measured
from .common import peer_seconds
from .page import publish, table

#: A detected cell is the true soma if it lies this close to it, in a section that holds some of it.
_SAME_UM = 4.0
_CLEAR = {"background": 0.3}
_CORONAL = _CLEAR | {"coronal": True, "section_um": 50.0}
#: The options of the simulator. The two cases that only differ in length run at the first seed.
_CASES = {
    "12 faint images of 20 µm": {},
    "12 clear images of 20 µm": _CLEAR,
    "12 coronal images of 50 µm": _CORONAL,
    "12 coronal stacks of 50 µm": _CORONAL | {"thin_stacks": True},
    "12 cell lists of 20 µm": {"images": False},
    "12 coronal cell lists of 50 µm": _CORONAL | {"images": False},
    "length: 10 images": _CLEAR | {"sections": 10},
    "length: 100 images": _CLEAR | {"sections": 100},
}


def scores(scene: SimulatedExperiment, folder: Path) -> tuple[float, float, int]:
    """The share of imaged pairs found, that of `paired` rows that are right, and their count."""
    rows = pd.read_csv(folder / "cells.csv").dropna(subset="fixed_id")
    # Suite2p numbers the cells of each plane from 0, and the table numbers them through.
    firsts = np.searchsorted(scene.moving_planes, rows.moving_plane) * bool(scene.planes)
    moving, right = rows.moving_id.to_numpy() + firsts, np.zeros(len(rows), bool)
    axes = [name for name in ("fixed_z", "fixed_y", "fixed_x") if name in rows]
    for part, read in zip(scene.parts, Registration.load(folder).fixed.parts, strict=True):
        own = (rows.fixed_section == part.number).to_numpy()
        apart = part.to_frame(read.grid.to_um(rows[axes][own])) - scene.somata[moving[own]]
        reach_um = part.flat * part.thickness_um / 2 + scene.moving_radii[moving[own]]
        right[own] = (np.hypot(*apart[:, 1:].T) < _SAME_UM) & (abs(apart[:, 0]) < reach_um)
    paired = (rows.verdict == "paired").to_numpy()
    found = np.isin(scene.pairs[:, 0], moving[right]).mean()
    return found, right[paired].sum() / max(paired.sum(), 1), int(paired.sum())


def _row(seed: int, options: dict, pass_s: float) -> list[object]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        scene = write_section_sample(folder, seed, **options)
        moving, fixed, pixel_um = folder / "suite2p", folder / "sections", PLANE_PIXEL_UM
        if not scene.planes:
            moving, fixed, pixel_um = folder / "planes.csv", folder / "genes.csv", 1.0
            pd.DataFrame(scene.moving_table()).to_csv(moving, index=False)
        try:
            cost = measured(
                moving,
                fixed,
                folder / "result",
                moving_spacing=(scene.plane_step_um, pixel_um, pixel_um),
                section_um=scene.section_um,
                search_axis="any" if options.get("coronal") else "z",
            )
        except subprocess.CalledProcessError:
            return [len(scene.pairs), "no result", *[""] * 5]
        found, right, paired = scores(scene, folder / "result")
        placed = sum(part.found for part in Registration.load(folder / "result").fixed.parts)
    count, seconds = len(scene.parts), cost["seconds"]
    shares = f"{found:.1%}", f"{right:.1%} of {paired}", f"{placed} of {count}"
    costs = f"{seconds:.0f}", f"{seconds / pass_s / count:.1f}", f"{cost['gb']:.2f}"
    return [len(scene.pairs), *shares, *costs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102, 103])
    given, pass_s, rows = parser.parse_args(), peer_seconds(), []
    for name, options in _CASES.items():
        if not given.words or any(word in name for word in given.words):
            for seed in given.seeds[: 1 if "sections" in options else None]:
                rows.append([name, seed, *_row(seed, options, pass_s)])
                print(*rows[-1], sep="; ", flush=True)
    header = ["Sections", "Seed", "Imaged pairs", "Found", "`paired` rows right", "Sections placed"]
    publish(
        "sections",
        f"""
Five simulated planes of 400 µm lie 30 µm apart, and come with their ROIs. Each section is turned,
shifted, stretched and bent; one is lost and two lie face down. In images, the built-in detector
finds the sections' cells. A usual soma is twice as bright as the neuropil in the faint images, and
seven times in all others. A pair is imaged if both sides show the soma and its section was not
lost, and it is found if it is the best answer. A section that holds no recorded cell need not be
placed. One pass of ALIKED and LightGlue took {pass_s:.2f} s.

{table([*header, "Seconds", "Passes for each section", "GB"], rows)}
""",
    )


if __name__ == "__main__":
    main()
