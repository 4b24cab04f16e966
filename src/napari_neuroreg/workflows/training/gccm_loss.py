"""What GCCM learns from: sets of matches on bent tissue, a known part of which are wrong."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor
from torch.nn import functional

from ...methods.matching.gccm import MAX_MATCHES, MIN_MATCHES, Gccm, Sampling, scored_subsets
from ...model import Array, Progress
from ...simulation.deformation import Deformation

BATCH = 3
#: A match is right within this distance of the truth; labels fade over `_FADE_UM` around it.
RIGHT_UM = 5.0
_FADE_UM = 0.7
#: The strongest bends strain the tissue by a third; most sets have far less.
_MAX_BEND_UM = 50.0
#: Fewer subsets than in use: the network learns as much from each, and sees more sets.
_SUBSETS = 4
#: Shares of the sets that are the matcher's own output, that are all wrong, and that are sampled
#: uniformly, which keeps the paper's scheme available for comparison.
_FROM_MATCHER, _ALL_WRONG, _UNIFORM = 0.3, 0.08, 0.15


@dataclass(frozen=True, eq=False)
class MatchSet:
    moving: Array  #: (n, 2) µm
    fixed: Array  #: (n, 2) µm
    miss_um: Array  #: (n,) how far each fixed end is from the truth


def simulated_set(
    rng: np.random.Generator, count: int, size_um: float, bend_um: float, wrong_share: float
) -> MatchSet:
    """Matches in a square field. Wrong ones miss narrowly, widely, or in clumps that agree."""
    moving = rng.uniform(0, size_um, (4 * count, 2)) * (1, rng.uniform(0.6, 1))
    hubs = rng.uniform(0, size_um, (8, 2))
    crowding = np.exp(-((moving[:, None] - hubs) ** 2).sum(-1) / (size_um / 7) ** 2).sum(1)
    chance = crowding + 10 ** rng.uniform(-1.5, 1)
    moving = rng.choice(moving, count, replace=False, p=chance / chance.sum())
    linear = np.eye(3) + rng.normal(0, rng.uniform(0, 0.06), (3, 3))
    truth = Deformation.random(rng, linear, np.zeros(3), np.zeros(3), bend_um, 0.0, 2)(moving)

    # Polished matches are far more precise than those at raw keypoints.
    error = rng.normal(0, rng.uniform(0.3, 2.0), (count, 2))
    near, far = rng.uniform(2 * RIGHT_UM, 30), rng.choice([80, size_um / 2])
    reach = np.where(rng.random(count) < rng.uniform(0, 0.8), near, far)
    blunder = np.sqrt(rng.uniform((1.3 * RIGHT_UM) ** 2, reach**2))
    blunder = blunder * np.exp(2j * np.pi * rng.random(count))
    for centre in rng.integers(count, size=rng.poisson(count / 60) * (rng.random() < 0.6)):
        clump = np.linalg.norm(moving - moving[centre], axis=1) < rng.uniform(12, 45)
        blunder[clump] = blunder[centre]
    # Wrong matches gather where the images are poor.
    trouble = np.sin(moving @ rng.normal(0, 6 / size_um, 2)) * rng.uniform(0, 0.6)
    wrong = np.argsort(-trouble - rng.random(count))[: round(wrong_share * count)]
    error[wrong] += np.column_stack([blunder.real, blunder.imag])[wrong]
    return MatchSet(moving, truth + error, np.linalg.norm(error, axis=1))


def gccm_loss(gccm: Gccm, from_matcher: Sequence[MatchSet], rng: np.random.Generator) -> Tensor:
    """Cross-entropy of the subsets that the network itself draws, over all its rounds."""
    losses = []
    for _ in range(BATCH):
        if from_matcher and rng.random() < _FROM_MATCHER:
            found = from_matcher[int(rng.integers(len(from_matcher)))]
        else:
            count = round(MIN_MATCHES * (MAX_MATCHES / MIN_MATCHES) ** rng.random() ** 0.8)
            found = simulated_set(
                rng,
                count,
                size_um=np.clip(np.sqrt(count) * rng.uniform(12, 40), rng.uniform(100, 500), None),
                bend_um=_MAX_BEND_UM * rng.random() ** 2.5,
                wrong_share=1.0 if rng.random() < _ALL_WRONG else rng.uniform(0, 0.95) ** 1.3,
            )
        sampling = Sampling(rng.random() > _UNIFORM, subsets=_SUBSETS, steering_subsets=_SUBSETS)
        everyone = np.ones(len(found.moving), bool)
        for partners, logits in scored_subsets(
            gccm, found.moving, found.fixed, everyone, sampling, rng, Progress()
        ):
            right = logits.new_tensor(expit((RIGHT_UM - found.miss_um) / _FADE_UM))
            first = right[:, None].expand(partners.shape[:2])
            labels = torch.stack([first * right[partners].prod(-1), first], -1)
            losses.append(functional.binary_cross_entropy_with_logits(logits, labels))
    return torch.stack(losses).mean()
