"""What the semantic features add where the two sides show different stains."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from napari_neuroreg import Progress, Settings, register
from napari_neuroreg.geometry.transforms import Affine, ThinPlateSpline
from napari_neuroreg.methods.matching.learned import Matcher
from napari_neuroreg.methods.matching.networks import load_networks
from napari_neuroreg.methods.nets.devices import choose_device
from napari_neuroreg.model.settings import DEFAULT_BACKBONE
from napari_neuroreg.simulation.scenes import simulate_stain

from .cells import real_cells
from .common import REAL_PAIRS, real_pair
from .page import publish, table

STAINS = 6
RIGHT_UM = 5.0
VARIANTS = ("Hybrid", "Local only", "Hybrid, shuffled")


@dataclass(frozen=True, eq=False)
class Shuffling(Matcher):
    """Gives each keypoint the semantic features of another."""

    def features(self, plane):
        found = super().features(plane)
        order = np.random.default_rng(0).permutation(len(found))
        return replace(found, semantic=found.semantic[torch.as_tensor(order)])


def matched(pair, truth, model=None):
    """For each of `VARIANTS`: the right matches, the kept ones, and the error of their fit."""
    guess = Affine.fit(pair.moving_points, pair.fixed_points)
    for kind, backbone in (
        (Matcher, DEFAULT_BACKBONE),
        (Matcher, "none"),
        (Shuffling, DEFAULT_BACKBONE),
    ):
        settings = Settings(model=model, backbone=backbone)
        networks = load_networks(settings, choose_device(), Progress())
        matches = kind(networks, pair.moving, pair.fixed, 0, Progress()).match(guess)
        kept = matches[matches.kept]
        right = np.sum(np.linalg.norm(truth(kept.moving) - kept.fixed, axis=1) < RIGHT_UM)
        fit = ThinPlateSpline.fit(kept.moving, kept.fixed) if len(kept) else guess
        yield int(right), len(kept), pair.error_um(fit)


def cases():
    """(label, pair, truth)."""
    for name in REAL_PAIRS:
        pair = real_pair(name)
        yield f"`{name}`", pair, register(pair.moving, pair.fixed, method="correlation").transform
    pair = real_pair("mini2p-confocal")
    truth = ThinPlateSpline.fit(pair.moving_points, pair.fixed_points)
    cells, size = real_cells("mini2p-confocal", "fixed"), pair.fixed.spacing[0]
    for seed in range(STAINS):
        rng = np.random.default_rng(seed)
        stain = simulate_stain(rng, cells.centres * size, cells.radii * size, pair.fixed.grid)
        yield f"Simulated stain {seed}", replace(pair, fixed=stain), truth


def main():
    rows = [
        [label, *("{} of {}, {:.2f}".format(*one) for one in matched(pair, truth))]
        for label, pair, truth in cases()
    ]
    text = f"""# The matcher across stains

`python -m benchmarks.learned_stains`. Each cell gives the kept matches within {RIGHT_UM:g} µm of
the truth, all kept matches, and the error in µm at the reference points. Matching starts from the
affine map of those points. For the real pairs, the correlation method's fit stands for the truth.

For a simulated stain, the moving side is the real two-photon image of `mini2p-confocal`, and the
fixed side is drawn from that pair's confocal ROIs by the simulator of the second training stage.
The truth is a spline through the reference points.

{table(["Pair", *VARIANTS], rows)}"""
    publish("learned_stains", text)


if __name__ == "__main__":
    main()
