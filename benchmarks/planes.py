"""Accuracy on planes at unknown poses, and how well `error_um` tells the true error."""

import itertools

import numpy as np

from napari_neuroreg import NoMatchError, register
from napari_neuroreg.simulation import simulate_pair

from .common import REAL_PAIRS, at_random_pose, real_pair
from .page import publish, table

POSES = 20
SIMULATED = 40
TARGETS_UM = {"mini2p-confocal": 1.0, "two-photon-fmost": 2.0}


def real_row(name: str) -> list[object]:
    runs = []
    for seed in range(POSES):
        pair = at_random_pose(real_pair(name), seed)
        try:
            result = register(pair.moving, pair.fixed)
        except NoMatchError:
            continue
        figures = result.quality.error_um, result.matches.kept.sum(), result.pose.significance
        runs.append([pair.error_um(result.transform), *figures])
    errors, estimates, matches, significances = np.array(runs).T
    return [
        f"`{name}`",
        f"{len(runs)} of {POSES}",
        f"{np.median(errors):.2f} ({errors.max():.2f})",
        f"{TARGETS_UM[name]:.1f}",
        f"{np.median(estimates):.2f}",
        f"{np.median(matches):.0f}",
        f"{significances.min():.0f}",
    ]


def estimate_and_truth(seed: int, kind: str, appearance: str) -> tuple[float, float]:
    """`error_um`, and the true median error over the part of the field that both sides show."""
    scene = simulate_pair(seed, kind, appearance=appearance)
    try:
        result = register(scene.moving, scene.fixed)
    except NoMatchError:
        return np.nan, np.nan
    points = scene.moving.grid.points()[::10, ::10].reshape(-1, 2)
    points = points[scene.fixed.grid.contains(scene.truth(points))]
    miss = np.linalg.norm(result.transform(points) - scene.truth(points), axis=1)
    return result.quality.error_um, float(np.median(miss))


def simulated_row(name: str, figures: np.ndarray) -> list[object]:
    estimates, errors = figures[np.isfinite(figures[:, 0])].T
    ratios = estimates / errors
    within = np.sum((ratios >= 0.5) & (ratios <= 2))
    return [
        name,
        f"{len(errors)} of {len(figures)}",
        f"{np.median(errors):.2f}",
        f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})",
        f"{within / len(figures):.0%}",
    ]


def main() -> None:
    real = [real_row(name) for name in REAL_PAIRS]
    cases = list(itertools.product(("dense", "sparse"), ("typical", "hard")))
    figures = np.array(
        [estimate_and_truth(7000 + seed, *cases[seed % 4]) for seed in range(SIMULATED)]
    )
    simulated = [simulated_row(", ".join(case), figures[i::4]) for i, case in enumerate(cases)]
    real_header = ["Pair", "Found", "Error, µm: median (worst pose)", "Target", "`error_um`"]
    real_header += ["Kept matches", "Lowest significance"]
    header = ["Tissue", "Found", "True error, µm", "`error_um` over true error", "Within 2x"]
    publish(
        "planes",
        f"""# Planes at unknown poses

`python -m benchmarks.planes`, with default settings.

## Real pairs

One image of the pair is turned by a random angle, mirrored half the time, and padded with zeros.
A pose's error is the median miss at the reference points, which are computed and good to about a
pixel: 216 cell pairs for `mini2p-confocal`, 9 for `two-photon-fmost`.

{table(real_header, real)}

## The error estimate, on simulated pairs

The true error is the median over the field. The target is an estimate within a factor of 2 in 90%.

{table(header, [*simulated, simulated_row("all", figures)])}
""",
    )


if __name__ == "__main__":
    main()
