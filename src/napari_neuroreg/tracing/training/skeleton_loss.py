"""Dice plus cross-entropy, scaled by how far the predicted skeleton's topology is off.

For each patch and scale, the factor is 1 + β times the skeleton loss. That is the mean distance
between the two skeletons' nodes, plus half the relative difference in their number of edges, plus
half that in their pieces' mean size, and at most 6. It has no gradient, and acts as a weight on the
patches whose topology is wrong. The paper gives no β; it is 0.5 here.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn import functional

from ...model import Array
from ..methods.network import FOREGROUND, SOMA
from ..methods.thinning import thin

#: Skeleton voxels this close, in voxels, are joined by an edge.
EDGE_RADIUS = 2.0
NODE_WEIGHT, EDGE_WEIGHT, PATH_WEIGHT = 1.0, 0.5, 0.5
#: Stands in where only one side has a skeleton, and keeps one stray voxel from ruling a batch.
MAX_DISCREPANCY = 6.0
#: Of the outputs at scales 1, 1/2 and 1/4.
_SCALE_WEIGHTS = (4 / 7, 2 / 7, 1 / 7)
#: In voxels, for foreground and somata: a patch with less in it is hardly judged by its overlap.
_DICE_SMOOTHING = (16.0, 400.0)


@dataclass(frozen=True)
class Discrepancy:
    """Between two skeletons: in their nodes' places, their edges' number, their pieces' size."""

    node: float
    edge: float
    path: float

    @property
    def total(self) -> float:
        weighted = NODE_WEIGHT * self.node + EDGE_WEIGHT * self.edge + PATH_WEIGHT * self.path
        return min(weighted, MAX_DISCREPANCY)


def skeleton_discrepancies(predicted: Array, true: Array) -> list[Discrepancy]:
    """For each of the (n, z, y, x) masks."""
    voxels = thin(np.concatenate([predicted, true]))
    nodes = [KDTree(voxels[voxels[:, 0] == row, 1:]) for row in range(2 * len(true))]
    return list(map(_discrepancy, nodes[: len(true)], nodes[len(true) :]))


def _discrepancy(ours: KDTree, theirs: KDTree) -> Discrepancy:
    if not (ours.n and theirs.n):
        return Discrepancy(MAX_DISCREPANCY * (ours.n != theirs.n), 0.0, 0.0)
    node = (theirs.query(ours.data)[0].mean() + ours.query(theirs.data)[0].mean()) / 2
    (edges, piece), (true_edges, true_piece) = _edges_and_piece(ours), _edges_and_piece(theirs)
    edge = abs(edges - true_edges) / max(true_edges, 1)
    return Discrepancy(float(node), edge, abs(piece - true_piece) / true_piece)


def segmentation_loss(logits: list[Tensor], marks: Tensor, skeleton_weight: float) -> Tensor:
    """Of the network's outputs at each scale, against (n, 2, z, y, x) `marks` of 0 and 1.

    A skeleton has no gradient, so it acts as a weight on each patch. One weight for the whole
    batch would do nothing, since the optimisers normalise the gradient.
    """
    total, smoothing = marks.new_zeros(()), marks.new_tensor(_DICE_SMOOTHING)
    for logit, share in zip(logits, _SCALE_WEIGHTS, strict=True):
        if logit.shape != marks.shape:
            marks, smoothing = functional.max_pool3d(marks, 2), smoothing / 4
        found, true = logit.sigmoid().flatten(2), marks.flatten(2)
        overlap = 2 * (found * true).sum(2) + smoothing
        dice = 1 - overlap / (found.square().sum(2) + true.sum(2) + smoothing)
        entropy = functional.binary_cross_entropy_with_logits(logit, marks, reduction="none")
        by_patch = (dice + entropy.flatten(2).mean(2)).mean(1)
        if skeleton_weight:
            # A soma has no centre line.
            outside = marks[:, SOMA] == 0
            masks = ((part[:, FOREGROUND].gt(0) & outside).cpu().numpy() for part in (logit, marks))
            off = [one.total for one in skeleton_discrepancies(*masks)]
            by_patch = by_patch * (1 + skeleton_weight * torch.tensor(off, device=marks.device))
        total = total + share * by_patch.mean()
    return total


def _edges_and_piece(nodes: KDTree) -> tuple[int, float]:
    """How many edges the graph has, and how many nodes its mean connected piece."""
    pairs = nodes.query_pairs(EDGE_RADIUS, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), (nodes.n, nodes.n))
    return len(pairs), nodes.n / connected_components(graph, directed=False)[0]
