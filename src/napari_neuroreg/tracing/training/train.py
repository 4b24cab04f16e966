"""Training the neurite network, on simulated neurons and on a user's own tracings.

With tracings, it starts from the shipped weights, and 30% of the tiles stay simulated. With
`--backbone`, it starts from that DINOv3 ConvNeXt, inflated to 3D; the published sizes need a GPU
and more steps. Both take 1,000 steps on 200 tiles by default. With neither, it starts from scratch
and takes 5,000 steps on 1,400 tiles, which is the shipped `weights/arbors/recipe.json`.

Tiles are flipped and changed in gain and noise, and half of the user's are also turned and zoomed.
"""

import copy
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial import KDTree
from torch import Tensor

from ...methods.nets.checkpoint import write_checkpoint
from ...methods.nets.devices import on_device
from ...methods.nets.tensors import reduced_precision
from ...model import Array, InputError, Progress
from ...workflows.training.cache import Item, Series, cache_folder, cached, digest
from ...workflows.training.loop import Schedule, optimise, require_count, require_untrained
from ..methods.inflation import inflate, read_convnext, require_inflation
from ..methods.network import (
    FOREGROUND,
    NAME,
    SOMA,
    WEIGHTS_FILE,
    NeuriteNet,
    load_network,
    segment,
)
from .examples import Traced, neurite_tile
from .skeleton_loss import segmentation_loss

_PATCH = (32, 48, 48)
_BATCH = 4
#: This share of the patches is cut around a neurite, and the rest anywhere.
_AIMED_SHARE = 0.85
#: Where a tile has a soma, this share is cut around that instead.
_SOMA_SHARE = 0.4
#: Steps, tiles and rate from scratch, and from weights that already know something.
_FRESH, _ADAPTING = (5000, 1400, 4e-3), (1000, 200, 1e-3)
_MAX_HELD_OUT = 30


@dataclass(frozen=True)
class ArborRecipe:
    """What None stands for depends on the start: scratch, the shipped weights or a backbone."""

    steps: int | None = None
    tiles: int | None = None
    #: The paper's β, for which it gives no value. 0 turns the skeleton loss off.
    skeleton_weight: float = 0.5
    #: A DINOv3 ConvNeXt to inflate.
    backbone: str | None = None
    inflation: str = "centre"
    seed: int = 0

    def __post_init__(self) -> None:
        for name, least in (("steps", 1), ("tiles", 1), ("seed", 0)):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), least)
        if not 0 <= self.skeleton_weight < np.inf:
            raise InputError(f"--skeleton-weight is {self.skeleton_weight}; it must be 0 or more.")
        require_inflation(self.inflation)


@dataclass(frozen=True)
class Overlap:
    """Of predicted with true foreground voxels. HD95 is in voxels, and None if either is empty."""

    f1: float
    hd95: float | None

    def __str__(self) -> str:
        distance = "" if self.hd95 is None else f", HD95 {self.hd95:.1f} voxels"
        return f"F1 {self.f1:.2f}{distance}"


def train_arbors(
    out: str | Path,
    traced: Sequence[Traced] = (),
    recipe: ArborRecipe | None = None,
    progress: Progress | None = None,
    *,
    device: str = "auto",
    cache: str | Path | None = None,
) -> dict[str, Overlap]:
    """Train into the folder `out`; gives the held-out scores "before" and "after".

    With `traced` volumes and no backbone it starts from the shipped weights. Called again after an
    interruption, it carries on.
    """
    out, recipe, progress = Path(out).expanduser(), recipe or ArborRecipe(), progress or Progress()
    require_untrained(out)
    with cache_folder(out, cache) as folder:
        folder /= digest(recipe.seed, *(one.fingerprint for one in traced))
        return on_device(
            lambda chosen: _train(out, traced, recipe, folder, chosen, progress), device, progress
        )


def overlap(network: NeuriteNet, tiles: Series[Item]) -> Overlap:
    """On neurites alone, since a soma's many voxels would hide them; HD95 is the tiles' median."""
    shared = total = 0
    distances = []
    for tile in tiles:
        outside = ~tile["marks"][SOMA]
        found = (segment(network, tile["contrast"])[FOREGROUND] > 0.5) & outside
        true = tile["marks"][FOREGROUND] & outside
        shared, total = shared + (found & true).sum(), total + found.sum() + true.sum()
        if found.any() and true.any():
            misses = KDTree(_surface(true)).query(_surface(found))[0]
            distances.append(np.percentile(misses, 95))
    hd95 = float(np.median(distances)) if distances else None
    return Overlap(float(2 * shared / max(total, 1)), hd95)


def _surface(mask: Array) -> Array:
    return np.argwhere(mask & ~ndimage.binary_erosion(mask))


def _train(
    out: Path,
    traced: Sequence[Traced],
    recipe: ArborRecipe,
    folder: Path,
    device: torch.device,
    progress: Progress,
) -> dict[str, Overlap]:
    network = _first_network(bool(traced), recipe, progress).to(device)
    steps, count, rate = _ADAPTING if traced or recipe.backbone else _FRESH
    steps, count = recipe.steps or steps, recipe.tiles or count
    with progress.step("make examples"):
        training = cached(
            folder / "training", count, lambda i: neurite_tile(recipe.seed, i, traced), progress
        )
        held_out = cached(
            folder / "held-out",
            min(count, _MAX_HELD_OUT),
            lambda i: neurite_tile(recipe.seed, i, traced, held_out=True),
            progress,
        )

    def loss(rng: np.random.Generator) -> Tensor:
        patches = [_patch(rng, training.pick(rng)) for _ in range(_BATCH)]
        batch = torch.from_numpy(np.stack(patches)).to(device)
        with reduced_precision(device):
            logits = network(batch[:, 0])
        return segmentation_loss(logits, batch[:, 1:], recipe.skeleton_weight)

    with progress.step("train"):
        before = overlap(network.eval(), held_out)
        states = folder / f"states-{count}-{recipe.skeleton_weight}"
        optimise(network, loss, Schedule(steps, rate, recipe.seed), states, progress)
        scores = {"before": before, "after": overlap(network.eval(), held_out)}
    run = {
        "stage": "train",
        "recipe": asdict(recipe) | {"steps": steps, "tiles": count},
        "volumes": [one.volume.name for one in traced],
        "versions": {name: version(name) for name in ("napari-neuroreg", "torch")},
        "held_out": {name: asdict(score) for name, score in scores.items()},
    }
    write_checkpoint(out, {NAME: network}, {NAME: network.shape}, {}, [run], WEIGHTS_FILE)
    return scores


def _first_network(adapting: bool, recipe: ArborRecipe, progress: Progress) -> NeuriteNet:
    if adapting and recipe.backbone is None:
        return copy.deepcopy(load_network(None, torch.device("cpu")))
    backbone = None if recipe.backbone is None else read_convnext(recipe.backbone, progress)
    with torch.device("cpu"), torch.random.fork_rng(devices=[]):
        torch.manual_seed(recipe.seed)
        return NeuriteNet() if backbone is None else inflate(backbone, recipe.inflation)


def _patch(rng: np.random.Generator, tile: Item) -> Array:
    """(3, z, y, x): the contrast and the two marks, flipped, and with gain and noise altered."""
    size = np.array(tile["contrast"].shape)
    centre = rng.integers(size)
    if len(tile["aims"]) and rng.random() < _AIMED_SHARE:
        centre = rng.choice(tile["aims"]) + rng.integers(-12, 13, 3)
    if rng.random() < _SOMA_SHARE and len(somata := np.flatnonzero(tile["marks"][SOMA])):
        centre = np.unravel_index(rng.choice(somata), size) + rng.integers(-12, 13, 3)
    corner = np.clip(centre - np.floor_divide(_PATCH, 2), 0, size - _PATCH)
    box = tuple(map(slice, corner, corner + _PATCH))
    light = np.sinh(tile["contrast"][box].astype(np.float32)) * np.exp(rng.normal(0, 0.3))
    if rng.random() < 0.15:
        light += rng.standard_normal(_PATCH, np.float32) * rng.uniform(0, 0.3)
    patch = np.concatenate([np.arcsinh(light)[None], tile["marks"][:, *box]], dtype=np.float32)
    patch = np.flip(patch, tuple(np.flatnonzero(rng.random(3) < 0.5) + 1))
    return patch.swapaxes(2, 3) if rng.random() < 0.5 else patch
