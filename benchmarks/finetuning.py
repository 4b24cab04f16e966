"""What fine-tuning gains on an appearance that the shipped model has never seen."""

import tempfile

import numpy as np

from napari_neuroreg.methods.matching.learned import match_learned
from napari_neuroreg.model import Matches, Progress, Settings, Side
from napari_neuroreg.result.registration import Registration
from napari_neuroreg.simulation import simulate_pair
from napari_neuroreg.workflows.training import finetune

from .page import publish, table

CURATED, TESTED = range(8100, 8104), range(8200, 8206)


def registration(scene, matches):
    sides = (Side(image.name, image.grid, image) for image in (scene.moving, scene.fixed))
    return Registration(*sides, matches)


def curated(seed):
    """As if a person had paired 60 cells, with clicks that are 1 µm off."""
    scene, rng = simulate_pair(seed, appearance="counterstain"), np.random.default_rng(seed)
    rows = rng.permutation(scene.pairs)[:60]
    clicks = scene.fixed_cells[rows[:, 1]] + rng.normal(0, 1, (len(rows), 2))
    return registration(scene, Matches.placed(scene.moving_cells[rows[:, 0]], clicks))


def outcome(scenes, model):
    right, kept, errors = 0, 0, []
    for scene in scenes:
        settings = Settings(model=model)
        found = match_learned(scene.moving, scene.fixed, scene.truth.affine, settings, Progress())
        miss = np.linalg.norm(scene.truth(found.moving) - found.fixed, axis=1)[found.kept]
        right, kept = right + (miss < 5).sum(), kept + len(miss)
        result, cells = registration(scene, found), scene.moving_cells[scene.pairs[:, 0]]
        if result.fitted:
            miss = np.linalg.norm(result.planar(cells) - scene.truth(cells), axis=1)
            errors.append(np.median(miss))
    return [
        f"{len(errors)} of {len(scenes)}",
        f"{right / kept:.1%}" if kept else "-",
        f"{right / len(scenes):.0f}",
        f"{np.median(errors):.2f}" if errors else "-",
    ]


def main():
    with tempfile.TemporaryDirectory() as folder:
        result = finetune([curated(seed) for seed in CURATED], folder)
        models = {"shipped": None} | ({"fine-tuned": folder} if result.folder else {})
        rows = []
        for appearance in ("counterstain", "typical"):
            scenes = [simulate_pair(seed, appearance=appearance, bend_um=12) for seed in TESTED]
            rows += [[appearance, name, *outcome(scenes, model)] for name, model in models.items()]
    header = ["Appearance", "Model", "Fitted", "Precision", "Inliers a pair", "Error (µm)"]
    publish(
        "finetuning",
        f"""# Fine-tuning on an unseen appearance

`python -m benchmarks.finetuning`. **Simulated** dense cortex. In the "counterstain" appearance the
fixed tissue shows in negative, which pre-training never does. The model was fine-tuned with the
defaults on {len(CURATED)} such registrations of 60 cell pairs each, one of which it held out. Its
own report went from {result.before} to {result.after}.

The table is of {len(TESTED)} other pairs, bent by ±12 µm and matched from their true affine pose.
Inliers are kept matches within 5 µm of the truth, and the error is the median miss of the fit at
the cells, over the pairs that could be fitted. The "typical" rows show what the model forgets.

{table(header, rows)}
""",
    )


if __name__ == "__main__":
    main()
