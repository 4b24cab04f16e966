"""The paper's measures, with and without the skeleton loss."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from platformdirs import user_cache_path

from napari_neuroreg.methods.nets.checkpoint import read_checkpoint
from napari_neuroreg.tracing.methods.network import SHIPPED, WEIGHTS_FILE, load_network
from napari_neuroreg.tracing.methods.tracer import Tracer
from napari_neuroreg.tracing.training.examples import neurite_tile
from napari_neuroreg.tracing.training.train import ArborRecipe, overlap, train_arbors
from napari_neuroreg.workflows.training.cache import Series, digest

from .arbor_cases import lone_neurons, real_axons, traced
from .arbor_measures import STRUCTURE_PX, agreement
from .page import publish, table

_TILES, _NEURONS = 100, 24


def trained(recipe: ArborRecipe) -> Path:
    """The model of a recipe, which is kept, since it takes up to an hour."""
    folder = user_cache_path("napari-neuroreg") / "benchmarks" / f"arbors-{digest(recipe)}"
    if not (folder / WEIGHTS_FILE).exists():
        train_arbors(folder, recipe=recipe)
    return folder


def _tracing(model: Path, cases: list) -> list[str]:
    scores = []
    for image, gold in cases:
        tree, px = traced(Tracer(image, model=model), gold.points[0]), image.spacing[2]
        scores.append(agreement(tree.scaled(1 / px), gold.scaled(1 / px)))
    parts = ("f1", "esa", "dsa", "pds")
    return [f"{np.mean([getattr(one, part) for one in scores]):.3f}" for part in parts]


def main() -> None:
    recipe = ArborRecipe(**read_checkpoint(SHIPPED, WEIGHTS_FILE).history[0]["recipe"])
    models = {"With (shipped)": SHIPPED, "Without": trained(replace(recipe, skeleton_weight=0.0))}
    tiles = [neurite_tile(recipe.seed + 1, index, (), held_out=True) for index in range(_TILES)]
    simulated = [(scene.image, scene.arbors[0]) for scene in lone_neurons(_NEURONS)]
    rows, real_rows = [], []
    for name, model in models.items():
        voxels = overlap(
            load_network(model, torch.device("cpu")), Series(_TILES, tiles.__getitem__)
        )
        rows.append([name, f"{voxels.f1:.3f}", f"{voxels.hd95:.2f}", *_tracing(model, simulated)])
        real_rows.append([name, *_tracing(model, list(real_axons()))])
    tracing = ["Length F1", "ESA", "DSA", "PDS"]
    publish(
        "arbors_loss",
        f"""
# The skeleton loss

`python -m benchmarks.arbors_loss`. The shipped network, and one trained with the same seed, tiles
and {recipe.steps:,} steps but `--skeleton-weight 0`: one run each, so a small difference may be
chance. Voxel F1 and HD95 (the median, in voxels) are of neurite cores in {_TILES} tiles. ESA is the
mean distance to the other tracing in pixels, DSA the same over the length more than
{STRUCTURE_PX:g} pixels off, and PDS that length's share; each is the mean of both directions. Lower
is better for all but F1.

Held-out simulation; the tracing measures are means over {_NEURONS} lone neurons, half of them
axons:

{table(["Skeleton loss", "Voxel F1", "HD95", *tracing], rows)}

Real data, `axons`, whose manual tracings are themselves up to a pixel off:

{table(["Skeleton loss", *tracing], real_rows)}
""",
    )


if __name__ == "__main__":
    main()
