"""The paper's ablation: what the semantic features and GCCM each add."""

from dataclasses import replace

import numpy as np

from napari_neuroreg import FitError, Progress, Settings, register
from napari_neuroreg.geometry.transforms import Affine, ThinPlateSpline
from napari_neuroreg.methods.matching.learned import Matcher
from napari_neuroreg.methods.matching.networks import load_networks
from napari_neuroreg.methods.nets.devices import choose_device
from napari_neuroreg.model.settings import DEFAULT_BACKBONE
from napari_neuroreg.simulation import simulate_pair

from .common import REAL_PAIRS, Pair, real_pair
from .page import publish, table

SIMULATED = 12
VARIANTS = ("Baseline", "+ semantic", "+ GCCM", "Full", "Full, then rounds and polish")


def variants(pair, guess):
    """The kept (moving, fixed) ends under each of `VARIANTS`."""
    found = []
    for backbone in ("none", DEFAULT_BACKBONE):
        networks = load_networks(Settings(backbone=backbone), choose_device(), Progress())
        matcher = Matcher(networks, pair.moving, pair.fixed, 0, Progress())
        posed = matcher.posed(guess)
        found.append(matcher.propose(*map(matcher.features, (posed.moving, posed.fixed)), posed))
    found += list(map(matcher.verify, found))
    found = [replace(matches, fixed=guess(matches.fixed)) for matches in found]
    return [(m.moving[m.kept], m.fixed[m.kept]) for m in (*found, matcher.match(guess))]


def figures(pair, truth, guess):
    """(variants, 3): kept matches, inliers and error. Without a fit, the pose is what is left."""
    rows = []
    for moving, fixed in variants(pair, guess):
        try:
            fit = ThinPlateSpline.fit(moving, fixed)
        except FitError:
            fit = guess
        inliers = np.sum(np.linalg.norm(truth(moving) - fixed, axis=1) < 5)
        rows.append([len(moving), inliers, pair.error_um(fit)])
    return rows


def simulated(seed):
    kind = "sparse" if seed % 2 else "dense"
    scene = simulate_pair(9000 + seed, kind, appearance="hard", bend_um=18)
    points = scene.moving.grid.points()[::20, ::20].reshape(-1, 2)
    points = points[scene.fixed.grid.contains(scene.truth(points))]
    pose = scene.truth.affine
    guess = Affine(pose.linear, pose.shift + np.random.default_rng(seed).normal(0, 12, 2))
    return figures(Pair(scene.moving, scene.fixed, points, scene.truth(points)), scene.truth, guess)


def real(name):
    pair = real_pair(name)
    truth = register(pair.moving, pair.fixed, method="correlation").transform
    return figures(pair, truth, Affine.fit(pair.moving_points, pair.fixed_points))


def section(title, cases):
    kept, inliers, errors = np.moveaxis(cases, -1, 0)
    columns = 100 * inliers.sum(0) / kept.sum(0), inliers.mean(0), np.median(errors, 0)
    rows = [
        [name]
        + [
            f"{column[row]:.{digits}f}" + (f" ({column[row] - column[0]:+.{digits}f})" * (row > 0))
            for column, digits in zip(columns, (1, 0, 2), strict=True)
        ]
        for row, name in enumerate(VARIANTS)
    ]
    return f"## {title}\n\n" + table(["Variant", "Precision (%)", "Inliers", "Error (µm)"], rows)


def main():
    sections = [
        section("Hard simulation", [simulated(seed) for seed in range(SIMULATED)]),
        *(section(f"Real: `{name}`", [real(name)]) for name in REAL_PAIRS),
    ]
    text = f"""# Ablation of the learned matcher

`python -m benchmarks.learned_ablation`. The first four rows are the paper's: one round from an
affine pose, with matches left on their keypoints. The baseline is SuperPoint + LightGlue. All rows
use the shipped weights; those without semantic features use its local-only LightGlue. The
last row is the default method. Brackets give the change from the baseline.

An inlier is a kept match within 5 µm of the truth, and the error is the median miss of a spline
through the kept matches. The **simulated** table is over {SIMULATED} held-out pairs (half dense,
half sparse; "hard" appearance, ±18 µm of bend, a pose about 15 µm off): precision is pooled,
inliers are the mean and the error is the median. For the **real** pairs, inliers are judged by the
fit of the correlation method, and the error at the reference points; `two-photon-fmost` has only
9, so differences of a few tenths of a µm there mean nothing."""
    publish("learned_ablation", "\n\n".join([text, *sections]))


if __name__ == "__main__":
    main()
