"""The Geometric Consistency Confidence Module (Li et al.): which matches agree with the others?

An MLP scores subsets of four matches from their coordinates alone, and a match's consistency is
the mean over its subsets. Points are complex numbers here, so that a similarity is a product.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor, nn

from ...geometry.transforms.smoothing import spread_subset
from ...model import Array, Matches, Progress, Settings, State
from ..nets.checkpoint import read_checkpoint
from ..nets.devices import on_device

SUBSET = 4
#: Matches below this consistency are pruned. It gave the best F1 on simulated sets.
THRESHOLD = 0.35
#: Among fewer matches, one that is wrong cannot be told from a bend.
MIN_MATCHES = 6
#: The largest sets in training.
MAX_MATCHES = 2000
#: Partners come from this many neighbours: all the nearest, then ever fewer out to `_FARTHEST`,
#: so that a clump of wrong matches cannot confirm itself.
_CANDIDATES = 40
_FARTHEST = 120
_HIDDEN = 64
_FEATURES = 7 * (SUBSET - 1) + 7
#: The consensus pose is the best of this many, judged on at most `_JURY` matches, each of which
#: supports it if it misses by less than about this share of the field's radius.
_HYPOTHESES = 256
_JURY = 300
_CONSENSUS_TOLERANCE = 0.12
#: Matches scored at once; their subsets then fit the processor's cache.
_BATCH = 512


@dataclass(frozen=True)
class Sampling:
    """How subsets are drawn. The paper's way is `Sampling(neighbourhood=False, rounds=1)`."""

    neighbourhood: bool = True
    #: Each round after the first prefers the partners that the round before trusted.
    rounds: int = 4
    #: For each match, in the last round and in those before it, which only steer.
    subsets: int = 16
    steering_subsets: int = 6


class Gccm(nn.Sequential):
    """Gives two logits for a subset: that all of it is right, and that its first match is.

    The first is the subset's score. The second says something even while most partners are
    wrong, and steers the next round's draw.
    """

    def __init__(self) -> None:
        super().__init__(
            nn.Linear(_FEATURES, _HIDDEN),
            nn.SiLU(),
            nn.Linear(_HIDDEN, _HIDDEN),
            nn.SiLU(),
            nn.Linear(_HIDDEN, _HIDDEN),
            nn.SiLU(),
            nn.Linear(_HIDDEN, 2),
        )


def verify(matches: Matches, settings: Settings, progress: Progress) -> Matches:
    """Give every match its consistency, and prune the undecided ones below `THRESHOLD`.

    Rejected matches confirm no other. With fewer than `MIN_MATCHES` others, none is pruned.
    """

    def judge(device: torch.device) -> Matches:
        network = read_checkpoint(settings.model).network("gccm", Gccm, device)
        return verified(network, matches, settings.seed, progress)

    return on_device(judge, settings.device, progress)


def verified(network: Gccm, matches: Matches, seed: int, progress: Progress) -> Matches:
    """`verify`, by a network that is at hand."""
    vouches, rng = matches.state != State.REJECTED.value, np.random.default_rng(seed)
    with progress.step("verify"):
        found = consistency(network, matches.moving, matches.fixed, rng, progress, vouches=vouches)
    return matches.verified(found, THRESHOLD)


@torch.no_grad()
def consistency(
    network: Gccm,
    moving: Array,
    fixed: Array,
    rng: np.random.Generator,
    progress: Progress,
    sampling: Sampling = Sampling(),
    vouches: Array | None = None,
) -> Array:
    """(n,) from 0 to 1. Turning, mirroring, scaling or shifting either side changes nothing."""
    vouches = np.ones(len(moving), bool) if vouches is None else vouches
    result = np.ones(len(moving))
    for rows, own in _regions(moving):
        if vouches[rows].sum() >= MIN_MATCHES:
            *_, (_, logits) = scored_subsets(
                network, moving[rows], fixed[rows], vouches[rows], sampling, rng, progress
            )
            result[rows[own]] = logits[..., 0].sigmoid().mean(1).cpu().numpy()[own]
    return result


def _regions(points: Array) -> Iterator[tuple[Array, Array]]:
    """The rows that are judged together, and the mask of those that take their score from there.

    The network measures in radii of the field, so a huge field is cut into overlapping parts of
    the size it knows.
    """
    if len(points) <= MAX_MATCHES:
        yield np.arange(len(points)), np.ones(len(points), bool)
        return
    centres = points[spread_subset(points, -(-3 * len(points) // MAX_MATCHES))]
    owner = KDTree(centres).query(points)[1]
    for index, near in enumerate(KDTree(points).query(centres, MAX_MATCHES // 2)[1]):
        rows = np.union1d(near, np.flatnonzero(owner == index))
        yield rows, owner[rows] == index


def scored_subsets(
    network: Gccm,
    moving: Array,
    fixed: Array,
    vouches: Array,
    sampling: Sampling,
    rng: np.random.Generator,
    progress: Progress,
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each round: the (n, subsets, 3) partners of every match, and their (..., 2) logits."""
    tensor = partial(torch.as_tensor, device=next(network.parameters()).device)
    place, drift = _canonical(moving, fixed, vouches, rng)
    candidates = tensor(_candidates(place, vouches, sampling.neighbourhood, rng))
    table = tensor(np.stack([place.real, place.imag, drift.real, drift.imag]).astype(np.float32))
    trust = table.new_ones(len(place))
    for subsets in [sampling.steering_subsets] * (sampling.rounds - 1) + [sampling.subsets]:
        drawn, scored = [], []
        for rows in tensor(np.arange(len(place))).split(_BATCH):
            progress.check()
            # The earliest of exponential arrivals are a weighted draw without replacement.
            shape = (len(rows), subsets, candidates.shape[1])
            arrivals = tensor(rng.standard_exponential(shape, np.float32))
            first = (arrivals / trust[candidates[rows], None].mT).topk(SUBSET - 1, largest=False)
            drawn.append(candidates[rows[:, None, None], first.indices.sort().values])
            scored.append(network(_describe(table, rows, drawn[-1])))
        logits = torch.cat(scored)
        yield torch.cat(drawn), logits
        trust = logits.detach()[..., 1].sigmoid().mean(1) ** 3 + 1e-6


def _canonical(
    moving: Array, fixed: Array, vouches: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Each match's place, and its drift from the pose most agree on, in radii of the field."""
    place, target = _standardised(moving), _standardised(fixed)
    jury = rng.permutation(np.flatnonzero(vouches))[:_JURY]
    a, b = jury[rng.integers(len(jury), size=(2, _HYPOTHESES))]
    poses = []
    with np.errstate(all="ignore"):
        for side in (target, target.conj()):
            turn = (place[a] - place[b]) / (side[a] - side[b])
            miss = turn[:, None] * (side[jury] - side[a, None]) + place[a, None] - place[jury]
            support = np.nan_to_num(1 / (1 + np.abs(miss / _CONSENSUS_TOLERANCE) ** 4))
            weights = support[support.sum(1).argmax()]
            poses.append((weights.sum(), weights, side))
    _, weights, side = max(poses, key=lambda pose: pose[0])
    design = np.column_stack([side, np.ones(len(side))])
    pose = np.linalg.lstsq(design[jury] * weights[:, None], place[jury] * weights)[0]
    return place, design @ pose - place


def _standardised(points: Array) -> Array:
    """Complex, centred and of unit spread. Points in a volume are first laid on their plane."""
    centred = points - points.mean(0)
    if centred.shape[1] > 2:
        centred = centred @ np.linalg.svd(centred, full_matrices=False)[2][:2].T
    flat = centred @ (1, 1j)
    return np.asarray(flat / (np.sqrt(np.mean(np.abs(flat) ** 2)) or 1.0))


def _candidates(place: Array, vouches: Array, nearby: bool, rng: np.random.Generator) -> Array:
    """(n, k): the other matches that each may be joined with, the nearest first."""
    pool = np.flatnonzero(vouches)
    count = min(_CANDIDATES, len(pool) - 1)
    farthest = min(_FARTHEST, len(pool) - 1) if nearby else len(pool) - 1
    if nearby:
        ranks = np.arange(count) + (farthest - count) * np.linspace(0, 1, count) ** 4
    else:
        ranks = np.sort(rng.choice(farthest, count, replace=False))
    points = np.column_stack([place.real, place.imag])
    # A tiny jitter in favour of low rows settles ties on a lattice the same way at any pose.
    lifted = np.column_stack([points[pool], np.linspace(0, 1e-4, len(pool))])
    nearest = KDTree(lifted).query(np.pad(points, ((0, 0), (0, 1))), ranks.astype(int) + 2)[1]
    return np.asarray(pool[nearest])


def _describe(table: Tensor, rows: Tensor, partners: Tensor) -> Tensor:
    """(n, subsets, features): each subset as seen from its first match, at unit size."""
    own = table[:, rows, None, None]
    y, x, dy, dx = table[:, partners] - own
    distance = (y**2 + x**2 + 1e-8).sqrt()
    size = distance.mean(-1, keepdim=True)
    # The farthest partner gives the axis, and the one before it says which side is which.
    cos, sin = y[..., -1:] / distance[..., -1:], x[..., -1:] / distance[..., -1:]
    side = torch.where(x[..., -2:-1] * cos > y[..., -2:-1] * sin, 1.0, -1.0)

    def turned(first: Tensor, second: Tensor) -> list[Tensor]:
        return [first * cos + second * sin, (second * cos - first * sin) * side]

    # How far the first match lies from where an affine map of its partners puts it. The ridge
    # falls back on their mean where they are nearly collinear.
    cy, cx = y - y.mean(-1, keepdim=True), x - x.mean(-1, keepdim=True)
    yy, xx, xy = ((a * b).sum(-1, keepdim=True) for a, b in ((cy, cy), (cx, cx), (cy, cx)))
    yy, xx = yy + 0.05 * size**2, xx + 0.05 * size**2
    my, mx = y.mean(-1, keepdim=True), x.mean(-1, keepdim=True)
    weights = 1 / 3 - (cy * (xx * my - xy * mx) + cx * (yy * mx - xy * my)) / (yy * xx - xy**2)
    miss = ((weights * dy).sum(-1, keepdim=True), (weights * dx).sum(-1, keepdim=True))

    def magnitude(first: Tensor, second: Tensor) -> Tensor:
        return (first**2 + second**2 + 1e-5).log() / 2 + 3

    parts = [
        *(along / size for along in turned(y, x)),
        *((4 * along / size).tanh() for along in turned(dy, dx)),
        distance.log() + 2,
        magnitude(dy, dx),
        magnitude(dy + own[2], dx + own[3]),
        magnitude(*miss),
        magnitude(own[2], own[3]).expand_as(size),
        *((4 * along).tanh() for along in turned(own[2], own[3])),
        weights.square().sum(-1, keepdim=True).log(),
        size.log() + 2,
        torch.full_like(size, np.log(table.shape[1]) - 5),
    ]
    return torch.cat(parts, -1)
