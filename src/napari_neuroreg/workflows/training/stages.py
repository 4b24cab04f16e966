"""Training the matcher and then its verifier, as both pre-training and fine-tuning do."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...methods.matching.gccm import MIN_MATCHES, Gccm
from ...methods.matching.lightglue import Glue, pair_features
from ...methods.nets.hub import fingerprint
from ...model import Progress
from .cache import Item, Series, cached
from .described import Described
from .gccm_loss import MatchSet, gccm_loss
from .glue_loss import EITHER_WAY, glue_loss
from .loop import Schedule, optimise
from .scores import match_set

#: GCCM sees the matcher's output on at most this many examples, this share of which
#: are of unrelated images.
_MATCHED_EXAMPLES = 400
_UNRELATED = 0.25
#: The miss that stands for "simply wrong".
_WRONG_UM = 100.0


def train_glue(
    glue: Glue,
    described: Series[Described],
    schedule: Schedule,
    folder: Path,
    progress: Progress,
) -> None:
    """Train the fusion MLP and LightGlue. `folder` must belong to `described` alone."""
    with progress.step("train fusion and LightGlue"):
        optimise(
            glue,
            lambda rng: glue_loss(glue, described, EITHER_WAY, rng),
            schedule,
            folder,
            progress,
        )


def train_gccm(
    gccm: Gccm,
    glue: Glue,
    described: Series[Described],
    schedule: Schedule,
    folder: Path,
    progress: Progress,
) -> None:
    """Train GCCM on simulated sets of matches, and on the mistakes that `glue` really makes."""
    folder = folder / f"matches-{fingerprint(glue)}"
    with progress.step("match the examples"):
        items = cached(
            folder,
            min(len(described), _MATCHED_EXAMPLES, schedule.steps),
            lambda index: _matched(glue, described, index, progress),
            progress,
        )
    sets = [MatchSet(**item) for item in items if len(item["moving"]) >= MIN_MATCHES]
    with progress.step("train GCCM"):
        optimise(gccm, lambda rng: gccm_loss(gccm, sets, rng), schedule, folder, progress)


def _matched(glue: Glue, described: Series[Described], index: int, progress: Progress) -> Item:
    """The matcher's proposals for one example, with the matches that a person rejected there."""
    rng, device = np.random.default_rng(index), next(glue.parameters()).device
    first = described.read(index)
    second = described.pick(rng) if rng.random() < _UNRELATED else first
    semantic, example = rng.random() > EITHER_WAY, first.example
    moving = first.features("moving", device, semantic)
    fixed = second.features("fixed", device, semantic)
    rows, columns, _ = pair_features(glue, moving, fixed, progress)
    found = match_set(example, moving.pixels[rows], fixed.pixels[columns])
    if not np.array_equal(second.example.truth, example.truth, equal_nan=True):
        return vars(replace(found, miss_um=np.full(len(found.moving), _WRONG_UM)))
    rejected = match_set(example, *example.rejected.transpose(1, 0, 2))
    rejected = replace(rejected, miss_um=np.full(len(rejected.moving), _WRONG_UM))
    return {key: np.concatenate([part, vars(rejected)[key]]) for key, part in vars(found).items()}
