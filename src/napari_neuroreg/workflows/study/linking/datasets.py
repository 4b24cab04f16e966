"""The datasets that registrations share, and the one list of cells that each has.

Datasets are told by the content of their files, so a copy is the same dataset. Results of the first
release do not record the content, and are told by the path. Each plane or scene of a file is a
dataset of its own. A batch's site that has no match is left out, with a warning.

Where the built-in detector found an image's cells in several results, they are told apart by
position, and keep the ids of the first result.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ....geometry.transforms import Affine
from ....io.protection.fingerprints import content_key, earlier_fingerprints, same_content
from ....methods.cells.odds import typical_radius_um
from ....model import ROLES, Array, Cells, Grid, InputError, Recording, Role, Side
from ....model.cells import USUAL_RADIUS_UM
from ....result.apply.warping import read_like
from .pairs import Pair

#: Two readings of one cell file agree to this many pixels.
_SAME_PX = 0.01
#: Two runs of the detector put one soma within this share of its radius, and twice that in depth.
_SAME_RADII = 0.6
_NEIGHBOURS = 16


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

    def read(self, path: Path) -> Recording:
        """An image file. If it is this side's own, it is understood as when it was registered."""
        return read_like(self.side, self.pair.settings.reading(self.role), path)


@dataclass(frozen=True, eq=False)
class Dataset:
    """An image or a cell file that is part of a study."""

    name: str
    #: Its pixels, at the size that its first registration gave them.
    grid: Grid
    cells: Cells
    #: Where it was registered; those with an image come first.
    uses: tuple[Use, ...]

    @property
    def side(self) -> Side:
        return self.uses[0].side

    @cached_property
    def radius_um(self) -> float:
        return typical_radius_um(self.cells) if len(self.cells) else USUAL_RADIUS_UM

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.cells.centres)

    @cached_property
    def surroundings(self) -> tuple[Array, Array]:
        """(n, k) rows of each cell's nearest others, and the (n,) distance to the last of them."""
        ranks = np.arange(min(_NEIGHBOURS + 1, max(len(self.cells), 1))) + 1
        distance, rows = self.tree.query(self.cells.centres, ranks)
        return rows[:, 1:].astype(np.int32), distance[:, -1] + self.radius_um

    def from_side(self, side: Side) -> Affine:
        """From the µm of one registration, which may have corrected the pixel size, to its own."""
        return _converting(side.grid, self.grid)


def find_datasets(
    pairs: Sequence[Pair], names: Mapping[str, str]
) -> tuple[list[Dataset], dict[tuple[Pair, Role], tuple[int, Array]]]:
    """The datasets, and for each side of each pair its dataset and the rows of its cells there.

    `names` are by `name_key`. Raises `InputError` for an image that was
    used with different cells.
    """
    groups = _grouped([Use(pair, role) for pair in pairs for role in ROLES])
    datasets = []
    places: dict[tuple[Pair, Role], tuple[int, Array]] = {}
    for index, (name, uses) in enumerate(zip(_names(groups, names), groups, strict=True)):
        cells, rows = _all_cells(name, uses)
        _require_one_version(name, uses)
        datasets.append(Dataset(name, uses[0].side.grid, cells, tuple(uses)))
        places |= {(use.pair, use.role): (index, own) for use, own in zip(uses, rows, strict=True)}
    for pair in pairs:
        if places[pair, "moving"][0] == places[pair, "fixed"][0]:
            raise InputError(f"{pair.name} registers a dataset to itself. Leave it out.")
    return datasets, places


def name_key(fingerprint: str | None, scene: int) -> str:
    """What a name that a user gave to a dataset is kept under."""
    return f"{fingerprint and content_key(fingerprint)}/{scene}"


def _grouped(uses: list[Use]) -> list[list[Use]]:
    """In the order in which they first appear."""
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
    """By content; results of the first release know only the path."""
    first, second = one.files.get(kind), other.files.get(kind)
    if first is None or second is None:
        return False
    if first.fingerprint and second.fingerprint:
        return same_content(first.fingerprint, second.fingerprint)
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
    """Of a volume, each result keeps only the cells near its own field."""
    one, other = first.side.cells, second.side.cells
    if one is None or other is None or one.detected or other.detected:
        return False
    shared = [name for name in one.ids if name in other.rows]
    pixels = [
        use.side.grid.to_pixels(cells.centres[[cells.rows[name] for name in shared]])
        for use, cells in ((first, one), (second, other))
    ]
    if not np.allclose(pixels[0], pixels[1], rtol=0, atol=_SAME_PX):
        return False
    if one.path is None or other.path is None:
        return bool(shared)
    return _same_file(first.side, second.side, "cells") or len(shared) == len(one) == len(other)


def _all_cells(name: str, uses: list[Use]) -> tuple[Cells, list[Array]]:
    """Every cell that any registration has, and the rows among them of each one's own."""
    grid, first = uses[0].side.grid, next((use for use in uses if use.side.cells), None)
    known, rows = Cells.at(np.empty((0, grid.ndim))), []
    for use in uses:
        cells = use.side.cells
        if not cells or first is None:
            rows.append(np.empty(0, int))
            continue
        change = _converting(use.side.grid, grid)
        cells = cells.scaled(np.diag(change.linear), change.shift)
        if use is first:
            known, own = cells, np.arange(len(cells))
        elif cells.detected and known.detected:
            own = _same_somata(known, cells)
        elif _same_cell_file(first, use):
            own = np.array([known.rows.get(cell, -1) for cell in cells.ids])
        else:
            raise _two_cell_files(name, first, use)
        if (new := own < 0).any():
            own[new] = len(known) + np.arange(new.sum())
            known = _extended(known, cells[new])
        rows.append(own)
    return known, rows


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


def _same_somata(known: Cells, found: Cells) -> Array:
    """The row in `known` of each cell that the detector `found` in another run, or -1."""
    weights = (0.5, 1, 1)[-known.ndim :]
    own, other = found.centres * weights, known.centres * weights
    distance, rows = KDTree(other).query(own)
    mutual = KDTree(own).query(other[rows])[1] == np.arange(len(own))
    return np.where(mutual & (distance < _SAME_RADII * typical_radius_um(known)), rows, -1)


def _extended(cells: Cells, more: Cells) -> Cells:
    ids = more.ids
    if cells.detected:
        start = 1 + max(map(int, cells.ids))
        ids = tuple(map(str, range(start, start + len(more))))
    more = replace(more, owners=more.owners + len(cells))
    columns = ("centres", "radii", "outlines", "owners", "depths")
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
    counts = Counter(offer for own in offers for offer in set(own))
    # These two are columns of neurons.csv, as each dataset is.
    taken = ["neuron", "probability"]
    for own in offers:
        name = next((offer for offer in own if counts[offer] == 1), own[0])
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
