"""Examples with the output of the frozen extractors, which is computed once and cached."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from ...methods.matching.features import Features, extract
from ...methods.matching.semantic import Backbone
from ...methods.matching.superpoint import SuperPoint
from ...methods.nets.hub import fingerprint
from ...methods.nets.tensors import reduced_precision, sample_map
from ...model import ROLES, Progress
from .cache import Item, Series, cached
from .examples import Example


@dataclass(frozen=True, eq=False)
class Described:
    """An example with the features of both sides, in half precision."""

    example: Example
    keypoints: Item
    semantic_maps: Item
    cell_px: int

    def features(self, side: str, device: torch.device, semantic: bool = True) -> Features:
        points, local = (
            torch.as_tensor(self.keypoints[f"{side}_{part}"], device=device).float()
            for part in ("points", "local")
        )
        if not (semantic and self.semantic_maps):
            return Features(points, local, None)
        maps = torch.as_tensor(self.semantic_maps[side], device=device)
        return Features(points, local, sample_map(maps[None], points[None], self.cell_px)[0])


def cached_examples(
    folder: Path, count: int, make: Callable[[int], Example], progress: Progress
) -> Series[Example]:
    items = cached(folder / "images", count, lambda index: vars(make(index)), progress)
    return Series(count, lambda index: Example(**items.read(index)))


def describe_examples(
    examples: Series[Example],
    superpoint: SuperPoint,
    backbone: Backbone | None,
    folder: Path,
    progress: Progress,
) -> Series[Described]:
    """Run the extractors on every example. `folder` must belong to these examples alone."""

    def keypoints(index: int) -> Item:
        item, example = {}, examples.read(index)
        for side in ROLES:
            found = extract(getattr(example, side), superpoint, None, progress)
            item[f"{side}_points"] = found.pixels
            item[f"{side}_local"] = found.local.half().cpu().numpy()
        return item

    count = len(examples)
    with progress.step("local features"):
        local = cached(folder / f"local-{fingerprint(superpoint)}", count, keypoints, progress)
    maps: Series[Item] = Series(count, lambda index: {})
    if backbone is not None:
        with progress.step("semantic features"):
            maps = cached(
                folder / f"semantic-{backbone.fingerprint}",
                count,
                lambda index: _semantic_maps(backbone, examples.read(index), index),
                progress,
            )
    cell_px = backbone.cell_px if backbone else 0
    return Series(
        count, lambda i: Described(examples.read(i), local.read(i), maps.read(i), cell_px)
    )


def _semantic_maps(backbone: Backbone, example: Example, seed: int) -> Item:
    """DINO's features also say where in the image they are, which a matcher would learn to lean
    on. So each side is rolled by its own number of cells first, and its map is rolled back."""
    rolls = np.random.default_rng(seed).integers(-3, 4, (2, 2))
    planes = [
        np.roll(getattr(example, side), roll * backbone.cell_px, (0, 1))
        for side, roll in zip(ROLES, rolls, strict=True)
    ]
    device = next(backbone.parameters()).device
    with reduced_precision(device):
        maps = backbone(torch.as_tensor(np.stack(planes), device=device)).half().cpu().numpy()
    return {
        side: np.roll(features, -roll, (1, 2))
        for side, features, roll in zip(ROLES, maps, rolls, strict=True)
    }
