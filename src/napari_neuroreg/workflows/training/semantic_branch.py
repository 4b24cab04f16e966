"""The hybrid matcher: a trained local one, with weights for the semantic features beside it.

Those weights begin at zero, and are the only ones that learn. They do so in rounds, and a round is
kept only if the matcher is then no worse on held-out examples. Without its backbone, the hybrid
matcher answers exactly as the local one does.
"""

from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from ...methods.matching.gccm import Gccm
from ...methods.matching.lightglue import Glue
from ...model import Progress
from .cache import Series
from .described import Described
from .glue_loss import glue_loss
from .loop import Schedule, optimise
from .scores import Scores, score

ROUNDS = 6


class _Branch(nn.Module):
    """Puts its own weights in place of the last columns of a layer's."""

    def __init__(self, columns: Tensor) -> None:
        super().__init__()
        self.columns = nn.Parameter(columns.detach().clone().contiguous())

    def forward(self, weight: Tensor) -> Tensor:
        return torch.cat([weight[:, : -self.columns.shape[1]], self.columns], 1)


def train_branch(
    local: Glue,
    width: int,
    gccm: Gccm,
    examples: tuple[Series[Described], Series[Described]],
    schedule: Schedule,
    folder: Path,
    progress: Progress,
) -> tuple[Glue, Scores]:
    """The hybrid for semantic features of this `width`, and its held-out scores.

    The `examples` are those to train on and those held out, and the `schedule` is that of a round.
    """
    (training, held_out), glue = examples, local.with_semantics(width).requires_grad_(False)
    layer = glue.fusion.hidden
    branch = _Branch(layer.weight[:, -width:])
    kept, best = branch.columns.detach().clone(), score(glue, gccm, held_out, progress)
    parametrize.register_parametrization(layer, "weight", branch)
    for number in progress.each(range(ROUNDS)):
        plan = replace(schedule, seed=schedule.seed * ROUNDS + number)
        optimise(branch, lambda rng: glue_loss(glue, training, 0.0, rng), plan, folder, progress)
        if (now := score(glue, gccm, held_out, progress)).no_worse_than(best):
            kept, best = branch.columns.detach().clone(), now
        branch.columns.data.copy_(kept)
    parametrize.remove_parametrizations(layer, "weight")
    return glue, best
