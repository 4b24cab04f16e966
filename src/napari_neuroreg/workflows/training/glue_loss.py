"""What the fusion MLP and LightGlue learn: which keypoints pair up, and which have no partner."""

from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ...methods.matching.features import within
from ...methods.matching.lightglue import REACH_PX, Glue
from ...model import Array
from .cache import Series
from .described import Described
from .examples import SIZE, turn

BATCH = 2
#: The sides of the windows that are matched; attention costs the square of their area.
WINDOW_PX = {"moving": 136, "fixed": 168}
#: Keypoints this near under the truth are a pair. One with nothing within the second has none.
PAIRED_PX, LONE_PX = 3.0, 4.5
#: The share of the windows that are of two unrelated images.
UNRELATED = 0.12
#: Cached features cannot be turned, but their positions can be, and strained; and some can be
#: left out.
EXTRA_STRAIN = 0.16
DROPPED_KEYPOINTS = 0.1


#: A LightGlue that has to serve both with its backbone and without is trained on this share of the
#: windows without.
EITHER_WAY = 0.35


def glue_loss(
    glue: Glue, described: Series[Described], withheld: float, rng: np.random.Generator
) -> Tensor:
    """LightGlue's negative log likelihood on random windows; rejected pairs count against it.

    The share `withheld` of the windows is matched without semantic features.
    """
    return torch.stack([_window_loss(glue, described, withheld, rng) for _ in range(BATCH)]).mean()


def _window_loss(
    glue: Glue, described: Series[Described], withheld: float, rng: np.random.Generator
) -> Tensor:
    device = next(glue.parameters()).device
    first = second = described.pick(rng)
    if rng.random() < UNRELATED:
        second = described.pick(rng)
    example, draw = first.example, rng.random()
    centre = rng.uniform(WINDOW_PX["fixed"] / 2, SIZE - WINDOW_PX["fixed"] / 2, 2)
    sides = []
    for item, (side, size) in zip((first, second), WINDOW_PX.items(), strict=True):
        features = item.features(side, device, semantic=draw >= withheld)
        kept = torch.as_tensor(rng.random(len(features)) > DROPPED_KEYPOINTS, device=device)
        sides.append(features[kept & within(features.points, centre - size / 2, centre + size / 2)])
    moving, fixed = sides
    if not len(moving) or not len(fixed):
        return 0 * glue.assignment.matchability.bias.sum()

    source, target = moving.pixels, fixed.pixels
    carried = example.carry(source)
    pairs, lone_moving, lone_fixed, wrong = _labels(
        source, carried if second is first else carried + 10 * SIZE, target, example.rejected
    )
    source = source + (source - centre) @ rng.normal(0, rng.uniform(0, EXTRA_STRAIN), (2, 2))
    in_reach = np.linalg.norm(source[pairs[0]] - target[pairs[1]], axis=1) < REACH_PX - 0.01
    pairs = pairs[:, in_reach]
    spin = turn(rng.uniform(0, 2 * np.pi))
    moving, fixed = (
        replace(side, points=side.points.new_tensor((points - centre) @ spin))
        for side, points in zip(sides, (source, target), strict=True)
    )

    scores = glue(moving, fixed)
    rows, columns, lone_rows, lone_columns, wrong_rows, wrong_columns = (
        torch.as_tensor(index, device=device) for index in (*pairs, lone_moving, lone_fixed, *wrong)
    )
    likelihood = (
        scores[rows, columns].sum()
        + (scores[lone_rows, -1].sum() + scores[-1, lone_columns].sum()) / 2
        + (1 - scores[wrong_rows, wrong_columns].exp()).clamp(min=1e-4).log().sum()
    )
    return -likelihood / max(len(moving), 100)


def _labels(
    source: Array, carried: Array, target: Array, rejected: Array
) -> tuple[Array, Array, Array, Array]:
    """Keypoints' rows: (2, k) pairs, the lone ones of each side, and (2, r) rejected pairs."""
    known = np.asarray(np.isfinite(carried).all(1))
    carried = np.where(known[:, None], carried, -10 * SIZE)
    gap, partner = KDTree(target).query(carried)
    back_gap, back = KDTree(carried).query(target)
    paired = (gap < PAIRED_PX) & (back[partner] == np.arange(len(carried)))
    lone_fixed = back_gap > LONE_PX
    if not known.all():
        # Its partner may be one of the points whose place is not known.
        lone_fixed &= back_gap < 2 * LONE_PX
    (left_gap, left), (right_gap, right) = (
        KDTree(points).query(rejected[:, end]) for end, points in enumerate((source, target))
    )
    wrong = np.stack([left, right])[:, np.maximum(left_gap, right_gap) < PAIRED_PX]
    paired[wrong[0, partner[wrong[0]] == wrong[1]]] = False
    pairs = np.stack([np.flatnonzero(paired), partner[paired]])
    return pairs, np.flatnonzero(known & (gap > LONE_PX)), np.flatnonzero(lone_fixed), wrong
