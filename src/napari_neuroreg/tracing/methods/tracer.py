"""From a start point to one neuron's tree, reading only the blocks that the tree reaches.

1. Read. Windows are 64 x 128 x 128 voxels, with margins of 8 x 16 x 16 that are thrown away. Only
   blocks within a gap's width of the tree so far are read, and only their centre lines are kept.
   Voxels finer than 0.2 µm are averaged first.
2. Segment. A window's brightness is put in units of its noise, on a log scale. The network marks
   the cores of neurites, and somata.
3. Thin. The mask is peeled to lines, least certain voxels first. Each soma of at least 3 µm radius
   becomes one node, as does each other cell of a registration.
4. Mend. Twigs that stand out less than 1.5 voxels are pruned, and loose specks dropped. Ends that
   point at each other are joined across up to 14 pixels, and an end to a neurite's side across 9.
5. Clear. A line in the out-of-focus light of something brighter is removed, unless it is the only
   way to a real one. So is what stays within a soma's glow.
6. Cross. Where four arms meet, or share a line of up to 24 pixels, and form two straight neurites,
   those pass through each other. A straight neurite also passes over another cell's soma.
7. Assign each branch to a cell, as `branch_assignment` describes.
8. Settle. What lies beyond a crossing or a backward turn is left out, unless it is short and ends
   inside the volume. An axon with no soma in view also keeps longer side trees that fork.
9. Centre. Each node moves across its neurite to the middle of the light within two voxels, and the
   lines are smoothed.

From a start on a neurite, a swelling counts as a soma only if three much thinner neurites leave it,
since it may be a bouton. A start in a slight swelling with fewer than three stems, such as a cut
axon's end, counts as one on a neurite.

A junction is marked as doubtful where the arbor touches a neurite that was left out, or takes in
one that crosses it or turns back. So is a branch that another cell nearly won, or that leaves at an
unusual angle.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order
from scipy.spatial import KDTree

from ...model import Array, Image, InputError, Progress
from ..arbor import CHECK_BRANCHES, SOMA, UNDEFINED, Arbor
from ..volumes import at_network_scale
from .blocks import Blocks, Found
from .branch_assignment import (
    adoptions,
    as_tree,
    claim_branches,
    close_calls,
    contacts,
    is_sure,
    settle,
)
from .junctions import Junctions
from .out_of_focus import clear_shade, clear_specks
from .skeleton import GAP_PX, Skeleton, absorb, bridge_gaps, join_voxels, prune_spurs
from .somata import Somata, find_somata

#: Bounds the work in a whole brain; a cortical neuron's dendrites stay well within it.
DEFAULT_REACH_UM = 2000.0
#: In the skeleton a z step counts as at most this many pixels, since neurites look that much
#: thicker along z, and one voxel's error must not look like a turn.
_MAX_Z_PX = 2.0
#: A start may be this far from the surface of a neurite or soma.
_SNAP_PX = 6.0
#: A shorter line that is joined to nothing is a speck, and no place to start.
_MIN_NODES = 8
#: A swelling is surely a cell if so many neurites leave it, and it is so many times as thick as
#: their first so many nodes.
_MIN_STEMS, _SOMA_TO_STEM, _STEM_NODES = 3, 2.5, 25
_FACE_VOXELS = (1, 3, 3)
_SMOOTHING_ROUNDS = 4
_ONE_PLACE_PX = 10.0
#: Tissue is too dense where an arbor has more contacts than this, and one in fewer nodes than this.
_DENSE_CONTACTS, _DENSE_NODES = 5, 35


@dataclass(frozen=True, eq=False)
class _Tree:
    """Rows of a tree in voxels. A soma's row comes first, if there is one."""

    points: Array
    #: (n, 3): from each point to the middle of the light.
    to_light: Array
    radii: Array
    parents: Array
    has_soma: bool
    root: int
    #: (n, 3): where it touches neurites that were left out.
    contacts: Array
    #: (n, 3): where it takes in a neurite that crosses it or turns back.
    adoptions: Array
    #: (n, 3): where it keeps a branch that another cell nearly won, or that fits badly.
    close_calls: Array


class Tracer:
    """Traces neurons in one volume, and keeps what it found for the next neuron.

    `model` is a folder from `neuroreg train --network arbors`; None is the shipped network.
    """

    def __init__(
        self, volume: Image, *, model: str | Path | None = None, device: str = "auto"
    ) -> None:
        if volume.ndim != 3:
            raise InputError(f"{volume.name} is a single plane, and tracing needs a volume.")
        self._given = volume
        self._blocks = Blocks(at_network_scale(volume), model, device)
        self._grid = self._blocks.volume.grid
        z_um, y_um, x_um = self._grid.spacing
        self._px = np.array([min(z_um / x_um, _MAX_Z_PX), y_um / x_um, 1.0])

    def trace(
        self,
        start_um: ArrayLike,
        progress: Progress,
        *,
        somata: ArrayLike | None = None,
        reach_um: float | None = None,
    ) -> Arbor:
        """The tree of the neuron at `start_um`, rooted there or at the centre of that soma.

        It stops at the somata that it finds, and at the (n, 3) centres in `somata`. Raises
        `InputError` for a start outside the volume or on nothing.
        """
        reach_um = DEFAULT_REACH_UM if reach_um is None else reach_um
        if not reach_um > 0:
            raise InputError(f"--reach-um is {reach_um}; it must be above 0.")
        start = self._checked(np.asarray(start_um, float))
        known = np.reshape([] if somata is None else somata, (-1, 3)) - self._grid.origin
        margin = GAP_PX / self._px
        wanted = self._blocks.near(start[None], 2 * margin)
        with progress.step("trace"):
            while True:
                tree = self._grow(self._blocks.read(wanted, progress), start, known)
                if tree is None:
                    raise InputError(
                        f"There is no neurite or soma at {self._named(np.asarray(start_um), 0)} of "
                        f"{self._given.name} (as z,y,x). Check the channel, or start on a clearer "
                        "part of the cell."
                    )
                away = np.linalg.norm((tree.points - start) * self._grid.spacing, axis=1)
                reached = self._blocks.near(tree.points[away <= reach_um], margin)
                if tree.has_soma:
                    reached |= self._blocks.near(tree.points[:1], margin + tree.radii[0] / self._px)
                if reached <= wanted:
                    self._warn_of_junctions(tree, progress)
                    return self._finished(tree, reach_um, progress)
                wanted |= reached

    def can_start(self, point_um: Array, progress: Progress) -> bool:
        """Whether there is a neurite or soma at a point of the volume."""
        start = self._checked(point_um)
        found = self._blocks.read(self._blocks.near(start[None], 2 * GAP_PX / self._px), progress)
        return self._grow(found, start, np.zeros((0, 3))) is not None

    def _checked(self, start_um: Array) -> Array:
        """The start in voxels of the volume that the network sees."""
        if start_um.shape != (3,) or not np.isfinite(start_um).all():
            raise InputError("The start must be three numbers: z,y,x, such as 12,250,310.")
        if not self._given.grid.contains(start_um):
            z, y, x = np.subtract(self._given.data.shape, 1)
            raise InputError(
                f"The start, {self._named(start_um)}, lies outside {self._given.name}, whose last "
                f"pixel is {z},{y},{x}. Give it as z,y,x, in pixels from 0."
            )
        return self._grid.to_pixels(start_um)

    def _named(self, point_um: Array, digits: int = 1) -> str:
        pixel = self._given.grid.to_pixels(point_um).round(digits) + 0.0
        return "pixel " + ",".join(f"{value:g}" for value in pixel)

    def _grow(self, found: Found, start: Array, known: Array) -> _Tree | None:
        """The tree within what has been read so far."""
        spacing = np.array(self._grid.spacing)
        somata = find_somata(found.soma_voxels, self._blocks.soma_step * spacing)
        skeleton = self._skeleton(found, somata.including(known))
        first = _snapped(skeleton, start * self._px)
        if first is not None and not _is_in_cell(skeleton, first):
            # From a neurite, a bouton that passed for a soma would be taken for its cell.
            sure = np.array([_is_cell(skeleton, node) for node in sorted(skeleton.anchors)], bool)
            if not (sure := sure[: len(somata)]).all():
                somata = Somata(somata.centres[sure], somata.radii[sure])
                skeleton = self._skeleton(found, somata.including(known))
                first = _snapped(skeleton, start * self._px)
        if first is None:
            return None
        cells = sorted(skeleton.anchors)
        claims = claim_branches(Junctions(skeleton), cells, None)
        on_it = (c for c in claims if first in c.via or first in c.arm.nodes)
        owner = first if first in cells else next((c.owner for c in on_it if is_sure(c)), first)
        if owner not in cells:
            skeleton.anchors.add(first)
            prune_spurs(skeleton)
            claims = claim_branches(Junctions(skeleton), cells, first)
        voxels = skeleton.points / self._px
        inward = np.minimum(voxels, np.subtract(self._grid.shape, 1) - voxels)
        kept = settle(claims, owner, owner in cells, (inward < _FACE_VOXELS).any(1))
        nodes, parents = as_tree(owner, kept)
        root = int(np.argmax(nodes == first))
        junctions = (
            voxels[one]
            for one in (contacts(claims, kept, owner), adoptions(kept), close_calls(kept))
        )
        to_light = np.pad(found.to_light, [(0, len(voxels) - len(found.to_light)), (0, 0)])
        rows = voxels[nodes], to_light[nodes], skeleton.radii[nodes], parents
        return _Tree(*rows, owner in cells, root, *junctions)

    def _skeleton(self, found: Found, somata: Somata) -> Skeleton:
        """The centre lines, with each soma as one node after them."""
        spacing, count = np.array(self._grid.spacing), len(found.voxels)
        skeleton = Skeleton(
            np.concatenate([found.points, somata.centres / spacing]) * self._px,
            np.concatenate([found.radii, somata.radii / spacing[2]]),
            np.concatenate([found.light, np.zeros(len(somata))]),
            np.concatenate([found.shaded, np.zeros(len(somata), bool)]),
            self._px[0],
            [set() for _ in range(count + len(somata))],
            set(range(count, count + len(somata))),
        )
        join_voxels(skeleton, found.voxels)
        holders = somata.holding(found.points * spacing, found.in_soma)
        absorb(skeleton, np.where(holders < 0, -1, holders + count))
        prune_spurs(skeleton)
        clear_specks(skeleton)
        bridge_gaps(skeleton)
        clear_shade(skeleton)
        prune_spurs(skeleton)
        return skeleton

    def _warn_of_junctions(self, tree: _Tree, progress: Progress) -> None:
        count = len(tree.contacts)
        if len(tree.parents) == 1 and not count:
            progress.warn("No neurite was found to leave this soma, so its arbor is one node.")
        elif count > _DENSE_CONTACTS and len(tree.parents) < _DENSE_NODES * count:
            progress.warn(
                f"The arbor touches other neurites at {count} places. The label is too dense to "
                "tell this cell's branches from the rest, so do not rely on it."
            )
        elif count:
            progress.warn(
                f"The arbor touches other neurites at {self._places(tree.contacts, tree)}. "
                f"{CHECK_BRANCHES}: one may be another cell's, or be missing."
            )
        if len(tree.close_calls):
            progress.warn(
                "The arbor keeps a branch that fits it badly, or fits another cell almost as well, "
                f"at {self._places(tree.close_calls, tree)}. {CHECK_BRANCHES}."
            )
        if len(tree.adoptions):
            progress.warn(
                "The arbor takes in a neurite that crosses it or turns back at "
                f"{self._places(tree.adoptions, tree)}, since that leads to no other cell. "
                f"{CHECK_BRANCHES}."
            )

    def _places(self, voxels: Array, tree: _Tree) -> str:
        nearest = voxels[np.linalg.norm((voxels - tree.points[0]) * self._px, axis=1).argmin()]
        return f"{len(voxels)} place(s), the first at {self._named(self._grid.to_um(nearest), 0)}"

    def _finished(self, tree: _Tree, reach_um: float, progress: Progress) -> Arbor:
        """In µm, smoothed, from its root and within reach of it."""
        count = len(tree.parents)
        rows = np.arange(1, count)
        points = self._grid.to_um(tree.points)
        points += _across(tree.to_light * self._grid.spacing, points - points[tree.parents.clip(0)])
        values = np.column_stack([points, tree.radii * self._grid.spacing[2]])
        kinds = np.where((np.arange(count) == 0) & tree.has_soma, SOMA, UNDEFINED)
        near = np.linalg.norm(values[:, :3] - values[tree.root, :3], axis=1) <= reach_um
        if not near.all():
            progress.warn(
                f"An arbor goes on beyond {reach_um:g} µm from its start, and was cut there. "
                "A larger --reach-um follows it further."
            )
        _smooth(values, tree.parents, kinds == SOMA)
        rows = rows[near[rows] & near[tree.parents[rows]]]
        edges = coo_array((np.ones(len(rows)), (rows, tree.parents[rows])), (count, count))
        order, parents = depth_first_order(edges, tree.root, directed=False)
        new_rows = np.full(count, -1)
        new_rows[order] = np.arange(len(order))
        parents = np.r_[-1, new_rows[parents[order[1:]]]]
        doubtful = new_rows[self._doubtful_rows(tree)]
        nodes = values[order, :3], values[order, 3], parents, kinds[order]
        return Arbor(*nodes, doubtful=tuple(doubtful[doubtful >= 0]))

    def _doubtful_rows(self, tree: _Tree) -> Array:
        """One row for each place to check; junctions that lie together are one place."""
        junctions = np.concatenate([tree.close_calls, tree.adoptions, tree.contacts]) * self._px
        crowded = np.zeros(len(junctions), bool)
        for first, second in sorted(KDTree(junctions).query_pairs(_ONE_PLACE_PX)):
            crowded[second] |= not crowded[first]
        return np.asarray(KDTree(tree.points * self._px).query(junctions[~crowded])[1], int)


def _swelling(skeleton: Skeleton, soma: int) -> float:
    """How many times as thick a soma is as the neurites that leave it."""
    around = sorted(skeleton.within(soma, _STEM_NODES) - {soma})
    return float(skeleton.radii[soma] / np.median(skeleton.radii[around])) if around else np.inf


def _is_cell(skeleton: Skeleton, soma: int) -> bool:
    return len(skeleton.links[soma]) >= _MIN_STEMS and _swelling(skeleton, soma) > _SOMA_TO_STEM


def _is_in_cell(skeleton: Skeleton, start: int) -> bool:
    """The user chose this place, so either sign of a cell will do; an axon's stump has neither."""
    return start in skeleton.anchors and (
        len(skeleton.links[start]) >= _MIN_STEMS or _swelling(skeleton, start) > _SOMA_TO_STEM
    )


def _snapped(skeleton: Skeleton, start: Array) -> int | None:
    """The soma that holds `start`, or else the nearest node of a neurite or soma."""
    beyond = np.linalg.norm(skeleton.points - start, axis=1) - skeleton.radii
    for node in np.argsort(beyond, kind="stable")[: (beyond < _SNAP_PX).sum()].tolist():
        if node in skeleton.anchors or len(skeleton.within(node, _MIN_NODES)) > _MIN_NODES:
            return int(node)
    return None


def _across(shifts: Array, headings: Array) -> Array:
    """Without the part along the neurite, which would draw its nodes into the boutons."""
    along = headings / np.linalg.norm(headings, axis=1, keepdims=True).clip(1e-9)
    return np.asarray(shifts - along * (shifts * along).sum(1, keepdims=True))


def _smooth(values: Array, parents: Array, fixed: Array) -> None:
    """Take the voxels' staircase out of the lines between forks, in place."""
    children = np.bincount(parents[1:], minlength=len(parents))
    child = np.zeros(len(parents), int)
    child[parents[1:]] = np.arange(1, len(parents))
    rows = np.flatnonzero((children == 1) & (parents >= 0) & ~fixed[parents])
    for _ in range(_SMOOTHING_ROUNDS):
        values[rows] = (values[parents[rows]] + 2 * values[rows] + values[child[rows]]) / 4
