"""Stack to volume: real cell lists, a real volume, simulated tissue, and unrelated pairs."""

import time
from dataclasses import replace

import numpy as np

from napari_neuroreg import NoMatchError, register
from napari_neuroreg.geometry.transforms import Affine
from napari_neuroreg.model import Grid
from tests.simulated.stacks import simulate_stacks

from .page import publish, table
from .stack_cases import cortex, cortex_block, em_lists

IN_UM = {"moving_spacing": (1, 1, 1), "fixed_spacing": (1, 1, 1)}
_ORIGIN = (0.0, 0.0, 0.0)
GRIDS = {
    "dense": (
        Grid((40, 130, 130), (3, 1.5, 1.5), _ORIGIN),
        Grid((80, 130, 130), (2.5, 1.5, 1.5), _ORIGIN),
    ),
    "sparse": (Grid((90, 190, 190), (4, 2, 2), _ORIGIN), Grid((100, 190, 190), (4, 2, 2), _ORIGIN)),
}


def cell_lists() -> str:
    rows = []
    for removed, runs in ((0.2, 10), (0.4, 4)):
        figures = []
        for seed in range(100, 100 + runs):
            case, start = em_lists(seed, removed), time.process_time()
            result = register(case.moving, case.fixed, **IN_UM)
            scores = case.scores(result.cells.partner)
            figures.append([*scores, result.rotation_set.proved, time.process_time() - start])
        precision, recall, proved, seconds = np.array(figures).T
        shares = (f"{part.mean():.1%} ({part.min():.1%})" for part in (precision, recall))
        rows.append(
            [f"{removed:.0%}", runs, *shares, int(proved.sum()), f"{np.median(seconds):.1f}"]
        )
    header = ["Removed on each side", "Runs", "Precision (worst)", "Recall (worst)"]
    return table([*header, "Sets proved", "CPU seconds"], rows)


def volumes() -> str:
    rows = []
    for seed in (100, 101, 102):
        case = cortex_block(seed)
        rows.append(
            _row("`cortex-volume`", case.moving, case.fixed, case.moving_points, case.fixed_points)
        )
    for kind, appearance in (("dense", "typical"), ("dense", "hard"), ("sparse", "typical")):
        moving, fixed = GRIDS[kind]
        scene = simulate_stacks(100, kind, moving=moving, fixed=fixed, appearance=appearance)
        points = scene.moving_cells[scene.pairs[:, 0]], scene.fixed_cells[scene.pairs[:, 1]]
        rows.append(_row(f"Simulated, {kind}, {appearance}", scene.moving, scene.fixed, *points))
    header = ["Volumes", "Turn", "Median error, µm", "Best affine map, µm", "Reported error, µm"]
    return table([*header, "Significance", "CPU seconds"], rows)


def _row(name, moving, fixed, source, target) -> list[object]:
    start = time.process_time()
    try:
        result = register(moving, fixed)
    except NoMatchError as error:
        return [name, "", "no match", "", "", f"{error.significance:.1f}", ""]
    seconds, pose = time.process_time() - start, result.pose
    errors = [
        np.median(np.linalg.norm(transform(source) - target, axis=1))
        for transform in (result.transform, Affine.fit(source, target))
    ]
    figures = (f"{value:.2f}" for value in (*errors, result.quality.error_um))
    turn = f"{pose.rotation_deg:.0f}°{', mirrored' * pose.mirrored}"
    return [name, turn, *figures, f"{pose.significance:.0f}", f"{seconds:.0f}"]


def unrelated() -> str:
    rng, lists = np.random.default_rng(0), em_lists(100)
    along = lists.moving @ np.linalg.svd(lists.moving - lists.moving.mean(axis=0), False)[2][0]
    shared = lists.partner[(along < np.median(along)) & (lists.partner >= 0)]
    far = lists.moving[along > np.median(along) + 50]

    def sheets() -> np.ndarray:
        return np.column_stack([40.0 * rng.integers(0, 3, 600), rng.uniform(0, 400, (600, 2))])

    parts = [
        replace(cortex(), data=cortex().data[:, top : top + 130, 70:230]) for top in (190, 360)
    ]
    grids = dict(zip(("moving", "fixed"), GRIDS["dense"], strict=True))
    scenes = [simulate_stacks(seed, **grids) for seed in (101, 102)]
    cases = {
        "`two-photon-em`: one half against the other": (far, lists.fixed[shared], IN_UM),
        "`two-photon-em`: every cell moved by 25 µm": (
            lists.moving,
            np.abs(lists.fixed + rng.normal(0, 25, lists.fixed.shape)),
            IN_UM,
        ),
        "Random cells in three sheets": (sheets(), sheets(), IN_UM),
        "40 random cells": (*rng.uniform(0, 150, (2, 40, 3)), IN_UM),
        "`cortex-volume`: two parts": (*parts, {}),
        "Two simulated tissues": (scenes[0].moving, scenes[1].fixed, {}),
    }
    rows = []
    for name, (moving, fixed, options) in cases.items():
        start = time.process_time()
        try:
            answer, significance = "MATCHED", register(moving, fixed, **options).pose.significance
        except NoMatchError as error:
            answer, significance = "no match", error.significance
        rows.append([name, answer, f"{significance:.1f}", f"{time.process_time() - start:.0f}"])
    return table(["Pair", "Answer", "Significance", "CPU seconds"], rows)


def main() -> None:
    publish(
        "stacks",
        f"""
# A stack in a volume

`python -m benchmarks.stacks`, with default settings. Times are CPU time with `OMP_NUM_THREADS=1`.

## Real cell lists

`two-photon-em` is 1,178 somata seen in vivo and by electron microscopy (MICrONS). Each side is
shuffled, thinned and turned at random, and every second run is mirrored. The pairs of `cells.csv`
are scored; recall is over the cells that are left on both sides.

{cell_lists()}

## Volumes

The labelled part of the real `cortex-volume` (Tyson et al. 2021; 150 x 420 x 420 µm) is registered
to a block made from it: a fifth of the cells erased, turned at random, shrunk to 0.85 ±5% by axis,
bent by ±6 µm, blurred, with another gamma and added noise. Both sides of such a pair share their
fine texture, which two real microscopes do not; the simulated pairs are imaged separately. Errors
are at the cells that both sides hold, beside the best affine map through the true positions.

{volumes()}

## Unrelated pairs

{unrelated()}
""",
    )


if __name__ == "__main__":
    main()
