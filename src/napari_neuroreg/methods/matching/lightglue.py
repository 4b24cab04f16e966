"""Hybrid descriptors, matched by kornia's LightGlue (Lindenberger et al. 2023)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from kornia.feature.lightglue import LightGlue, filter_matches
from torch import Tensor, nn
from torch.nn import functional

from ...model import Array, Progress
from ...model.cores import spread
from .features import Features, tiles, within

#: How far from its guessed place a point is sought. Later rounds look just as far: within a short
#: reach there is always something to pair with, and a wrong fit would confirm itself.
REACH_PX = 54.0
#: A pair is proposed from this probability. It is low, since GCCM removes what is wrong.
MIN_SCORE = 0.1
#: A keypoint attends to those within this distance, so the size of the image does not matter.
_CONTEXT_PX = 72.0
#: The unit of the rotary position encoding.
_POSITION_PX = 32.0
#: Attention costs the square of a tile's area; smaller tiles spend more on their overlaps.
_TILE_PX = 360
_TILE_OVERLAP_PX = 16


@dataclass(frozen=True)
class GlueShape:
    local: int
    #: The width of the semantic features; 0 for a matcher that has none.
    semantic: int
    width: int = 64
    layers: int = 3
    heads: int = 2


class Fusion(nn.Module):
    """An MLP on the joined descriptors, added to the local one, which must also serve alone."""

    def __init__(self, shape: GlueShape) -> None:
        super().__init__()
        self.semantic_width = shape.semantic
        self.direct = nn.Linear(shape.local, shape.width, bias=False)
        self.hidden = nn.Linear(shape.local + shape.semantic, 2 * shape.width)
        self.output = nn.Linear(2 * shape.width, shape.width)
        nn.init.orthogonal_(self.direct.weight)
        nn.init.zeros_(self.output.weight)

    def forward(self, features: Features) -> Tensor:
        local = features.local * features.local.shape[1] ** 0.5
        if features.semantic is None:
            semantic = local.new_zeros(len(local), self.semantic_width)
        else:
            semantic = functional.layer_norm(features.semantic, (self.semantic_width,))
        joined = torch.cat([local, semantic], 1)
        return self.direct(local) + self.output(functional.gelu(self.hidden(joined)))


class Glue(nn.Module):
    """Fusion, then LightGlue.

    LightGlue's layers are called one by one: its own `forward` detaches the descriptors, which
    would leave the fusion untrained, and cannot limit attention to a neighbourhood.
    """

    def __init__(self, shape: GlueShape) -> None:
        super().__init__()
        self.shape = shape
        self.fusion = Fusion(shape)
        lightglue = LightGlue(
            features=None,
            input_dim=shape.width,
            descriptor_dim=shape.width,
            n_layers=shape.layers,
            num_heads=shape.heads,
            # This would cast to half precision on CUDA, past the masks; torch picks the kernel.
            flash=False,
        )
        self.position = lightglue.posenc
        self.layers: Any = lightglue.transformers
        self.assignment: Any = lightglue.log_assignment[-1]
        self._start_as_nearest_neighbours()

    def forward(self, moving: Features, fixed: Features) -> Tensor:
        """(m + 1, n + 1) log probabilities of each pair; the last row and column are "none"."""
        sides = moving, fixed
        reachable = torch.cdist(moving.points, fixed.points) < REACH_PX
        encodings = [self.position(side.points[None] / _POSITION_PX) for side in sides]
        states = [self.fusion(side)[None] for side in sides]
        across = _bias(reachable)
        around = [_bias(torch.cdist(side.points, side.points) < _CONTEXT_PX) for side in sides]
        for layer in self.layers:
            states = list(map(layer.self_attn, states, encodings, around))
            states = list(layer.cross_attn(*states, across))
        left, right = (self.assignment.final_proj(state[0]) for state in states)
        similarity = left @ right.T / self.shape.width**0.5 + across[0, 0]
        has_left, has_right = (self.assignment.matchability(state[0]) for state in states)
        pairs = similarity.log_softmax(0) + similarity.log_softmax(1) + across[0, 0]
        pairs = pairs + functional.logsigmoid(has_left) + functional.logsigmoid(has_right).T
        lone_right = functional.pad(functional.logsigmoid(-has_right).T, (0, 1))
        return torch.cat([torch.cat([pairs, functional.logsigmoid(-has_left)], 1), lone_right])

    def with_semantics(self, width: int) -> "Glue":
        """A copy for semantic features of this width. It answers as this does without any."""
        weights = self.state_dict()
        hidden = functional.pad(weights["fusion.hidden.weight"][:, : self.shape.local], (0, width))
        with torch.device("cpu"), torch.random.fork_rng(devices=[]):
            copy = Glue(replace(self.shape, semantic=width))
        copy.load_state_dict(weights | {"fusion.hidden.weight": hidden})
        return copy.to(hidden.device)

    @torch.no_grad()
    def _start_as_nearest_neighbours(self) -> None:
        """Begin as a descriptor matcher that attends to what is near or alike.

        From a random start LightGlue needs days of a GPU to get this far.
        """
        identity = torch.eye(self.shape.width)
        self.assignment.final_proj.weight.copy_(1.2 * identity)
        for layer in self.layers:
            layer.cross_attn.to_qk.weight.copy_(1.3 * identity)
            # Queries and keys are interleaved with values; equal biases favour small offsets.
            layer.self_attn.Wqkv.bias.view(-1, 3)[:, :2] = 0.8
            for block in (layer.self_attn, layer.cross_attn):
                block.ffn[-1].weight.mul_(0.1)


def pair_features(
    glue: Glue, moving: Features, fixed: Features, progress: Progress
) -> tuple[Array, Array, Array]:
    """Mutual best matches: their rows in `moving` and in `fixed`, and their probabilities."""

    @torch.no_grad()
    def in_tile(corners: tuple[Array, Array]) -> Array:
        low, high = corners
        rows, columns = (
            within(side.points, low - margin, high + margin).nonzero()[:, 0]
            for side, margin in ((moving, _TILE_OVERLAP_PX), (fixed, REACH_PX))
        )
        if not len(rows) or not len(columns):
            return found[0]
        likelihood = glue(moving[rows], fixed[columns])
        (partners,), _, (scores,), _ = filter_matches(likelihood[None], MIN_SCORE)
        kept = (partners >= 0) & within(moving.points[rows], low, high)
        parts = rows[kept], columns[partners[kept]], scores[kept]
        return np.column_stack([part.cpu().numpy() for part in parts])

    found = [np.empty((0, 3))]
    if len(moving):
        first, last = np.floor(moving.pixels.min(0)), np.floor(moving.pixels.max(0)) + 1
        found += spread(in_tile, list(tiles(first, last, _TILE_PX)), lambda _: progress.check())
    table = np.concatenate(found)
    # Two tiles can claim one fixed point; the surer keeps it.
    table = table[np.argsort(-table[:, 2], kind="stable")]
    table = table[np.sort(np.unique(table[:, 1], return_index=True)[1])]
    return table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2]


def _bias(allowed: Tensor) -> Tensor:
    """An attention mask to add. It is finite, so a point with nothing in reach gives no NaN."""
    return ((allowed.float() - 1) * 40)[None, None]
