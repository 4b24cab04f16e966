"""The two U-Nets, trained on warps of the template, against the affine fit on other warps."""

import tempfile
import time
from pathlib import Path

import numpy as np

from napari_neuroreg.brains.training import train_brains
from napari_neuroreg.io.tables.tables import write_table

from .brain_cases import WARPS, case, registered, scores
from .page import publish, table

_STEPS = 600
_TRAINING_SEEDS, _SEEDS = range(200, 206), range(4)


def _train(folder: Path) -> Path:
    rows = []
    for seed in _TRAINING_SEEDS:
        (own := folder / str(seed)).mkdir()
        paths = case(seed, list(WARPS)[seed % 2]).write(own)
        rows.append([str(paths[name]) for name in ("moving", "moving_surface", "moving_sphere")])
    write_table(folder / "subjects.csv", ("volume", "surface", "sphere"), rows)
    print(train_brains(folder / "subjects.csv", folder / "model", steps=_STEPS).summary)
    return folder / "model"


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        start = time.process_time()
        model = _train(Path(folder))
        minutes = (time.process_time() - start) / 60
        for warp in WARPS:
            pairs = [case(seed, warp) for seed in _SEEDS]
            for name, options in {
                "Affine": {"transform": "affine"},
                "3D U-Net": {"model": str(model)},
            }.items():
                results = [registered(pair, surfaces=False, **options) for pair in pairs]
                found = [scores(p, result.world) for p, result in zip(pairs, results, strict=True)]
                errors, dice = ([one[key] for one in found] for key in ("median", "dice"))
                folded = max(result.quality.folded_fraction for result in results)
                spread = f"{np.mean(errors):.2f} ({min(errors):.2f} to {max(errors):.2f})"
                rows.append([warp, name, spread, f"{np.mean(dice):.1f}", f"{folded:.3%}"])
    publish(
        "brains_networks",
        f"""
# The U-Nets for whole brains

`python -m benchmarks.brains_networks`. Both networks were trained for {_STEPS} steps
({minutes:.0f} minutes of CPU time) on {len(_TRAINING_SEEDS)} warps of the template, and
then given only the two volumes of {len(_SEEDS)} other warps of each kind. They work on voxels of
about 4 mm. Training and test show the same brain, so this says nothing about new people.

{table(["Warps", "Method", "Median error at the vertices, mm", "Dice", "Most folded"], rows)}
""",
    )


if __name__ == "__main__":
    main()
