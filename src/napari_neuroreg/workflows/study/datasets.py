"""The datasets that registrations share, and the one list of cells that each has.

Datasets are told by the content of their files, so a copy is the same dataset. Results of the first
release do not record the content, and are told by the path. Each scene of a file, and each plane
that was registered alone, is a dataset of its own. Planes that were registered together are one
dataset, and so are the sections of a series. In those, cell 17 of part 2 has the id `2:17`. A
batch's site that has no match is left out, with a warning.

Where the built-in detector found an image's cells in several results, they are told apart by
position, and keep the ids of the first result. A cell that you added, moved or deleted in one
result is so in the whole study. A deleted cell stays only if you paired or moved it in another.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy.spatial import KDTree

from ...geometry.transforms import Affine, Chain
from ...io.protection.fingerprints import content_key, earlier_fingerprints, same_content
from ...methods.cells.odds import typical_radius_um
from ...methods.linking.network import Dataset, Edge, Network, Step
from ...model import ROLES, Array, Cells, Grid, InputError, Recording, Role, Side
from ...model.cells import part_id
from ...model.decisions import (
    ADD_CELL,
    DELETE_CELL,
    MOVE_CELL,
    Anchor,
    DecisionSet,
    anchors_of,
    merge,
)
from ...result.apply.warping import read_like
from ...result.core.cell_edits import (
    edited_cells,
    edits_among,
    join_added,
    nearest_rows,
    unchanged_rows,
    with_edits,
    without_edits,
)
from .contents import Content
from .duplicates import first_duplicates, joined_votes
from .pairs import Pair

#: Two runs of the detector put one soma within this share of its radius, and twice that in depth.
_SAME_RADII = 0.6


@dataclass(frozen=True, eq=False)
class Use:
    """One side of one registration."""

    pair: Pair
    role: Role

    @property
    def side(self) -> Side:
        return self.pair.side(self.role)

    @cached_property
    def real_path(self) -> Path | None:
        return self.side.path and self.side.path.resolve()

    @cached_property
    def part(self) -> tuple[int, int | None, int]:
        """Which of its file's images it is: the scene, the plane and the number of axes."""
        reading = self.pair.settings.reading(self.role)
        return reading.scene or 0, reading.plane, self.side.grid.ndim

    @cached_property
    def edits(self) -> DecisionSet:
        """The cells that a person has added, moved or deleted on this side."""
        return edits_among(self.pair.other_decisions, self.role)

    @cached_property
    def unedited(self) -> Cells:
        """Its cells as they were read or detected."""
        cells = self.side.cells or Cells.at(np.empty((0, self.side.grid.ndim)))
        return without_edits(cells, self.side.grid, self.edits)

    @property
    def unedited_px(self) -> Array:
        return self.side.grid.to_pixels(self.unedited.centres)

    @property
    def may_be_detected(self) -> bool:
        """Formats 1 and 2 no longer call cells detected once one of them has been edited."""
        unrecorded = self.role in self.pair.unrecorded_sides
        return self.unedited.detected or (unrecorded and self.unedited.path is None)

    @cached_property
    def content(self) -> Content:
        (scene, plane, _), side = self.part, self.side
        marks = {self.pair.pictures[self.role]} if self.role in self.pair.pictures else set()
        if side.fingerprint:
            marks.add(name_key(side.fingerprint, scene) + f"/{plane}" * (plane is not None))
        return Content.of(side.name, marks, bool(marks) and not side.cells_only, self.unedited_px)

    def with_picture(self) -> Side:
        """Open the side again, with the picture that was matched."""
        side: Side = getattr(self.pair.open(), self.role)
        return side

    def read(self, path: Path) -> Recording:
        """Open an image file. This side's own file is understood as when it was registered."""
        return read_like(self.side, self.pair.settings.reading(self.role), path)


@dataclass(frozen=True, eq=False)
class StudyDataset(Dataset):
    """A dataset with the registrations that it was found in."""

    #: Those with an image come first.
    uses: tuple[Use, ...]
    #: (n, d) where each cell was read, detected or added, before it was moved.
    origins_px: Array
    #: By id, the cells that are left out as the same soma in another plane, and the row of that.
    duplicates: Mapping[str, int] = field(default_factory=dict)

    @property
    def side(self) -> Side:
        return self.uses[0].side

    @cached_property
    def origins_tree(self) -> KDTree:
        return KDTree(self.anchors_px)

    @cached_property
    def anchors_px(self) -> Array:
        """(n, d): `origins_px`, but in a series the section, y and x, which outlast its frame."""
        if self.side.part_name != "section":
            return self.origins_px
        pixels = self.side.to_pixels(self.grid.to_um(self.origins_px), self.cells.parts)
        return np.c_[self.cells.parts, pixels[:, -2:]]

    @cached_property
    def content(self) -> Content:
        marks = {mark for use in self.uses for mark in use.content.fingerprints}
        has_image = any(use.content.has_image for use in self.uses)
        return Content.of(self.name, marks, has_image, self.origins_px)


StudyNetwork: TypeAlias = Network[StudyDataset]


def build_network(pairs: Sequence[Pair], names: Mapping[str, str]) -> StudyNetwork:
    """The datasets that the pairs share, with an edge for each pair, in the same order.

    `names` are by `name_key`. Raises `InputError` for an image that was used with different cells.
    """
    groups = _grouped([Use(pair, role) for pair in pairs for role in ROLES])
    datasets, start = [], 0
    places: dict[tuple[Pair, Role], tuple[int, Array]] = {}
    for index, (name, uses) in enumerate(zip(_names(groups, names), groups, strict=True)):
        dataset, rows = _dataset(name, uses)
        _require_one_version(name, uses)
        if dataset.side.part_name == "plane" and dataset.cells.parts is not None:
            dataset, rows = _of_planes(dataset, rows)
        for use, held in zip(uses, rows, strict=True):
            places[use.pair, use.role] = index, np.where(held < 0, -1, start + held)
        datasets.append(dataset)
        start += len(dataset.cells)
    edges = [_edge(pair, datasets, places[pair, "moving"], places[pair, "fixed"]) for pair in pairs]
    return Network(datasets, edges)


def _of_planes(dataset: StudyDataset, rows: list[Array]) -> tuple[StudyDataset, list[Array]]:
    """Keep one cell of each soma. `rows` are the dataset's rows of the cells of each use."""
    cells, uses = dataset.cells, zip(dataset.uses, rows, strict=True)
    assert cells.parts is not None
    first = first_duplicates(cells.parts, [(u.pair, own) for u, own in uses if u.role == "moving"])
    kept = first == np.arange(len(cells))
    new_rows = np.append((kept.cumsum() - 1)[first], -1)
    joined = replace(
        dataset,
        cells=cells[kept],
        origins_px=dataset.origins_px[kept],
        duplicates={cells.ids[row]: int(new_rows[row]) for row in np.flatnonzero(~kept)},
        planes_um=tuple(plane.depth_um for plane in dataset.side.parts),
    )
    return joined, [new_rows[own] for own in rows]


def _edge(
    pair: Pair, datasets: list[StudyDataset], moving: tuple[int, Array], fixed: tuple[int, Array]
) -> Edge:
    """Each side is its dataset, and the study's number of each of its cells or -1 if deleted."""
    (source, moving_cells), (target, fixed_cells) = moving, fixed
    if source == target:
        raise InputError(f"{pair.name} registers a dataset to itself. Leave it out.")
    # A registration may have corrected the pixel size, and so have other µm than the dataset.
    first = _converting(pair.moving.grid, datasets[source].grid)
    last = _converting(pair.fixed.grid, datasets[target].grid)
    warp = Chain((first.inverse, pair.transform, last))
    forward = Step(source, target, pair.tables[0].between(first.inverse, last), warp)
    backward = Step(target, source, pair.tables[1].between(last.inverse, first), warp.inverse)
    moving_rows, fixed_rows = pair.candidates.T
    ends = np.column_stack([moving_cells[moving_rows], fixed_cells[fixed_rows]])
    kept = (ends >= 0).all(axis=1)
    ends, probabilities = joined_votes(moving_rows[kept], ends[kept], pair.probabilities[kept])
    cells = np.unique(moving_cells[moving_cells >= 0]), np.unique(fixed_cells[fixed_cells >= 0])
    candidates = np.column_stack(list(map(np.searchsorted, cells, ends.T)))
    pairings: dict[int, int | None] = {}
    for cell, partner in pair.pairings.items():
        assert pair.moving.cells is not None
        number = int(moving_cells[pair.moving.cells.rows[cell]])
        if partner is None or pair.fixed.cells is None:
            pairings[number] = None
        else:
            pairings[number] = int(fixed_cells[pair.fixed.cells.rows[partner]])
    return Edge(
        pair.name,
        pair.grade == "doubtful",
        pair.evidence,
        forward,
        backward,
        *cells,
        candidates,
        probabilities,
        pairings,
    )


def name_key(fingerprint: str | None, scene: int) -> str:
    """The key under which a study keeps the name that a user gave to a dataset."""
    return f"{fingerprint and content_key(fingerprint)}/{scene}"


def _grouped(uses: list[Use]) -> list[list[Use]]:
    """The uses of each dataset, in the order in which the datasets first appear."""
    groups: list[list[Use]] = []
    for use in sorted(uses, key=lambda use: use.side.cells_only):
        same = [group for group in groups if any(_same_input(use, other) for other in group)]
        if not same and use.side.cells_only:
            # A cell file alone stands for the image that it goes with elsewhere, if that is one.
            same = [g for g in groups if use.part[1:] == g[0].part[1:] and _shares_cells(use, g)]
            same = same if len(same) == 1 else []
        if not same:
            groups.append(same_group := [])
        else:
            same_group = same[0]
        for group in same[1:]:
            same_group += group
            groups.remove(group)
        same_group.append(use)
    place = {use: index for index, use in enumerate(uses)}
    return sorted(groups, key=lambda group: min(map(place.__getitem__, group)))


def _shares_cells(use: Use, group: list[Use]) -> bool:
    return any(not other.side.cells_only and _same_cell_file(use, other) for other in group)


def _same_input(first: Use, second: Use) -> bool:
    one, other = first.side, second.side
    if first.part != second.part or one.cells_only != other.cells_only:
        return False
    if one.path is not None and other.path is not None:
        return _same_file(one, other, "source") or first.real_path == second.real_path
    if one.grid.shape != other.grid.shape:
        return False
    return _same_cell_file(first, second) if one.cells_only else _same_array(first, second)


def _same_file(one: Side, other: Side, kind: str) -> bool:
    """Whether two sides have the same file: by content, or by path for a result of format 1."""
    first, second = one.files.get(kind), other.files.get(kind)
    if first is None or second is None:
        return False
    marks = [s.fingerprint if kind == "source" else s.cells_fingerprint for s in (one, other)]
    if all(marks):
        return same_content(*marks)
    return first.path.resolve() == second.path.resolve()


def _same_array(first: Use, second: Use) -> bool:
    pixels = []
    for use in (first, second):
        side: Side = getattr(use.pair.open(), use.role)
        image = side.volume if side.grid.ndim == 3 else side.image
        if image is None:
            return _same_cell_file(first, second)
        pixels.append(
            np.asarray(image.data[len(image.data) // 2] if image.ndim == 3 else image.data)
        )
    return np.array_equal(pixels[0], pixels[1], equal_nan=True)


def _same_cell_file(first: Use, second: Use) -> bool:
    """Whether two sides have the same given cells. A result keeps only some of a volume's."""
    one, other = first.unedited, second.unedited
    if not one or not other or one.detected or other.detected:
        return False
    shared = sum(name in other.rows for name in one.ids)
    unchanged = (unchanged_rows(one, first.side.grid, other, second.side.grid) >= 0).sum()
    # A result of format 1 or 2 may hold some cells that were moved without a record.
    unrecorded = any(use.role in use.pair.unrecorded_sides for use in (first, second))
    if unchanged < (shared / 2 if unrecorded else shared):
        return False
    if one.path is None or other.path is None:
        return bool(shared)
    return _same_file(first.side, second.side, "cells") or unchanged == len(one) == len(other)


def _dataset(name: str, uses: list[Use]) -> tuple[StudyDataset, list[Array]]:
    """The dataset with the edits of all its uses, and for each use the rows of its cells there."""
    grid, (cells, ids) = uses[0].side.grid, _unedited_cells(name, uses)
    added: list[Anchor] = []
    edits: DecisionSet = frozenset()
    needed: set[str] = set()
    for use, id_of in zip(uses, ids, strict=True):
        anchors = join_added(
            added, edited_cells(use.edits, ADD_CELL).values(), "", grid, cells.rows
        )
        id_of |= {anchor.cell: joined.cell for anchor, joined in anchors.items()}
        for anchor in anchors_of(use.edits) - anchors.keys():
            anchors[anchor] = anchor._replace(dataset="")
            if anchor.cell:
                pixel = grid.to_pixels(cells.centres[cells.rows[id_of[anchor.cell]]])
                anchors[anchor] = Anchor.at("", pixel, id_of[anchor.cell])
        placed = frozenset(edit.mapped(anchors.__getitem__) for edit in use.edits)
        paired = use.pair.pairings if use.role == "moving" else use.pair.pairings.values()
        needed |= {id_of[cell] for cell in (*paired, *edited_cells(use.edits, MOVE_CELL)) if cell}
        deleted = {edit for edit in placed if edit.kind == DELETE_CELL}
        edits = merge(edits, placed - deleted)[0] | deleted
    edits -= {e for e in edits if e.kind == DELETE_CELL and e.anchors[0].cell in needed}
    cells = with_edits(cells, grid, edits)
    origins = grid.to_pixels(cells.centres)
    for anchor in edited_cells(edits, MOVE_CELL).values():
        origins[cells.rows[anchor.cell]] = anchor.pixel
    rows = [
        np.array([cells.rows.get(id_of[cell], -1) for cell in _ids(use.side)], int)
        for use, id_of in zip(uses, ids, strict=True)
    ]
    return StudyDataset(name, grid, cells, tuple(uses), origins), rows


def _ids(side: Side) -> tuple[str, ...]:
    return side.cells.ids if side.cells else ()


def _unedited_cells(name: str, uses: list[Use]) -> tuple[Cells, list[dict[str, str]]]:
    """Every cell that any use has read or detected, and for each use the ids that its own have."""
    grid, first = uses[0].side.grid, next((use for use in uses if use.unedited), uses[0])
    known, ids = first.unedited, list[dict[str, str]]()
    for use in uses:
        change = _converting(use.side.grid, grid)
        cells, detected = use.unedited.scaled(np.diag(change.linear), change.shift), False
        if use is first:
            known, rows = cells, np.arange(len(cells))
        elif not cells or _same_cell_file(first, use):
            rows = np.array([known.rows.get(cell, -1) for cell in cells.ids], int)
        elif detected := first.may_be_detected and use.may_be_detected:
            weights, within_um = (0.5, 1, 1)[-grid.ndim :], _SAME_RADII * typical_radius_um(known)
            rows = nearest_rows(cells.centres * weights, known.centres * weights, within_um)
        else:
            raise _two_cell_files(name, first, use)
        if (new := rows < 0).any():
            rows[new] = len(known) + np.arange(new.sum())
            known = _extended(known, cells[new], renumber=detected)
        ids.append({cell: known.ids[row] for cell, row in zip(cells.ids, rows, strict=True)})
    return known, ids


def _require_one_version(name: str, uses: list[Use]) -> None:
    versions = {use.side.fingerprint: use for use in uses if not use.side.cells_only}
    versions.pop(None, None)
    for first, second in combinations(versions.values(), 2):
        if not same_content(first.side.fingerprint, second.side.fingerprint):
            raise InputError(
                f"{name} changed between two of its registrations, {first.pair.name} and "
                f"{second.pair.name}. Register the earlier of the two again."
            )


def _two_cell_files(name: str, first: Use, second: Use) -> InputError:
    def origin(use: Use) -> str:
        cells = use.side.cells
        assert cells is not None
        return "the built-in detector's cells" if cells.detected else str(cells.path or "an array")

    other = "another version of it" if origin(first) == origin(second) else origin(second)
    return InputError(
        f"{name} was registered with two different cell files: {origin(first)} in "
        f"{first.pair.name}, and {other} in {second.pair.name}. Their ids cannot be mixed. "
        f"Register one of the two again, with the same cells as the other."
    )


def _extended(cells: Cells, more: Cells, renumber: bool) -> Cells:
    ids = more.ids
    if renumber:
        start = 1 + max((int(name) for name in cells.own_ids if name.isdecimal()), default=-1)
        ids = tuple(map(str, range(start, start + len(more))))
        if more.parts is not None:
            ids = tuple(map(part_id, more.parts.tolist(), ids))
    more = replace(more, owners=more.owners + len(cells))
    columns = (
        "centres",
        "radii",
        "outlines",
        "owners",
        "depths",
        *["parts"] * (cells.parts is not None),
    )
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(cells, name), getattr(more, name)]) for name in columns
    }
    return replace(cells, ids=cells.ids + ids, prominence=None, **joined)


def _converting(source: Grid, target: Grid) -> Affine:
    factors = np.divide(target.spacing, source.spacing)
    return Affine(np.diag(factors), target.origin - factors * source.origin)


def _names(groups: list[list[Use]], given: Mapping[str, str]) -> list[str]:
    """Each file's name, with as much of its folders, scene and plane as tells it from the rest."""
    offers = [_offered_names(group[0], given) for group in groups]
    counts = Counter(offer for offered in offers for offer in set(offered))
    # These two are columns of neurons.csv, as each dataset is.
    taken = ["neuron", "probability"]
    for offered in offers:
        name = next((offer for offer in offered if counts[offer] == 1), offered[0])
        stem, number = name, 1
        while name in taken:
            number += 1
            name = f"{stem} ({number})"
        taken.append(name)
    return taken[2:]


def _offered_names(use: Use, given: Mapping[str, str]) -> list[str]:
    path, (scene, plane, _) = use.side.path, use.part
    if path is None:
        return [use.side.name]
    if name := given.get(name_key(use.side.fingerprint, scene)):
        return [name]
    # Version 1 of a study keeps the name of a table under a fingerprint that counts line ends.
    with suppress(InputError):
        for mark in earlier_fingerprints(path) if given else ():
            if name := given.get(name_key(mark, scene)):
                return [name]
    parts = path.absolute().parts[1:]
    longer = ["/".join(parts[start:]) for start in reversed(range(len(parts)))]
    names = [use.side.name, *(name for name in longer if len(name) > len(use.side.name))]
    which = f" scene {scene}" * bool(scene) + f" plane {plane}" * (plane is not None)
    return [names[0], *(name + which for name in names)]
