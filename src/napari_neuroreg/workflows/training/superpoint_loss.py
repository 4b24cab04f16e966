"""What SuperPoint learns: to fire on the same landmarks, and describe them alike, on both sides."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...methods.matching.superpoint import CELL_PX, SuperPoint, describe
from ...methods.nets.tensors import reduced_precision
from ...model import Array
from .cache import Series
from .examples import SIZE, Example

BATCH = 3
CROP_PX = 160
#: The two crops are offset by up to this, so that distance from their edges tells nothing.
CROP_JITTER_PX = 20
#: Descriptors are compared at this many points of each pair.
POINTS = 256
#: Points nearer than this are neither the same nor different.
AMBIGUOUS_PX = 3.5
TEMPERATURE = 0.07
_IGNORED = -100


def superpoint_loss(
    network: SuperPoint, examples: Series[Example], rng: np.random.Generator
) -> Tensor:
    """Cross-entropy of each cell's landmark, plus a contrastive loss over a random batch."""
    device = next(network.parameters()).device
    crops = [_crop(examples.pick(rng), rng) for _ in range(BATCH)]
    planes, labels, points, usable = (
        torch.as_tensor(np.stack(part, 1), device=device).flatten(0, 1)
        for part in zip(*crops, strict=True)
    )
    with reduced_precision(device):
        logits, descriptor_map = network(planes)
    detection = functional.cross_entropy(logits, labels, ignore_index=_IGNORED, reduction="sum")
    detection = detection / (labels != _IGNORED).sum().clamp(min=1)

    moving, fixed = describe(descriptor_map, points).reshape(2, BATCH * POINTS, -1)
    near = torch.block_diag(*(torch.cdist(points[:BATCH], points[:BATCH]) < AMBIGUOUS_PX))
    similarity = (moving @ fixed.T / TEMPERATURE).masked_fill(near.fill_diagonal_(False), -50.0)
    surprise = (similarity.logsumexp(0) + similarity.logsumexp(1)) / 2 - similarity.diagonal()
    counted = usable.reshape(2, -1).all(0)
    return detection + (surprise * counted).sum() / counted.sum().clamp(min=1)


def _crop(example: Example, rng: np.random.Generator) -> tuple[Array, Array, Array, Array]:
    """For each side: a crop, its cells' labels, corresponding points, and which are in view."""
    corner = rng.integers(SIZE - CROP_PX + 1, size=2)
    across = example.carry(corner[None] + CROP_PX / 2)[0] - CROP_PX / 2
    across += rng.uniform(-CROP_JITTER_PX, CROP_JITTER_PX, 2)
    corners = corner, np.clip(across, 0, SIZE - CROP_PX).astype(int)
    inside = np.all((example.landmarks > corner) & (example.landmarks < corner + CROP_PX), axis=1)
    chosen = rng.permutation(example.landmarks[inside])[: POINTS * 3 // 4]
    anywhere = corner + rng.uniform(0, CROP_PX - 1, (POINTS - len(chosen), 2))
    points = np.vstack([example.landmarks, chosen, anywhere])
    flip, transpose = rng.random(2) < 0.5, rng.random() < 0.5

    sides = []
    for plane, at, (top, left) in zip(
        (example.moving, example.fixed), (points, example.carry(points)), corners, strict=True
    ):
        plane = np.flip(plane[top : top + CROP_PX, left : left + CROP_PX], (*np.flatnonzero(flip),))
        at = np.where(flip, CROP_PX - 1 - (at - (top, left)), at - (top, left))
        if transpose:
            plane, at = plane.T, at[:, ::-1]
        pixels = np.rint(at).astype(int)
        seen = np.all((pixels >= 0) & (pixels < CROP_PX), axis=1)
        seen[seen] = np.isfinite(plane[tuple(pixels[seen].T)])
        labels = _cell_labels(pixels[:-POINTS][seen[:-POINTS]], plane)
        sides.append((plane, labels, at[-POINTS:].astype(np.float32), seen[-POINTS:]))
    planes, labels, at, seen = map(np.stack, zip(*sides, strict=True))
    return planes, labels, at, seen


def _cell_labels(landmarks: Array, plane: Array) -> Array:
    """Which of its 64 pixels holds each cell's best landmark, or 64 for none."""
    labels = np.full((CROP_PX // CELL_PX,) * 2, CELL_PX**2)
    cells, within = np.divmod(landmarks[::-1], CELL_PX)
    labels[tuple(cells.T)] = within @ (CELL_PX, 1)
    labels[np.isnan(plane[CELL_PX // 2 :: CELL_PX, CELL_PX // 2 :: CELL_PX])] = _IGNORED
    return labels
