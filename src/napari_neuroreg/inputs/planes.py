"""Several recorded planes as one side.

Each plane is read as `--moving-plane` would read it alone, and lies at its depth. The depths are
those of `--moving-depths`, or else the plane's number times the z step of `--moving-spacing`, or
else the file's own.

The planes of Suite2p and of an NWB file are always taken as planes. Any other image or list of
cells is planes if they are 10 µm or more apart, or if `--moving-depths` is given. Otherwise it is
a z-stack, in which a soma shows in several layers and so has a depth of its own.

Cells beside an image are given to the plane of the same number. If they are numbered from 1 to the
image's last plane, the planes take their numbers. In a label image, or a list with a z column, the
layers are in the order of their depths.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..io.arrays.lazy import stacked
from ..io.cells.planes import recorded_planes, split_by_plane
from ..io.images.axes import listed
from ..model import (
    Array,
    Cells,
    Grid,
    Image,
    InputError,
    Part,
    Progress,
    Reading,
    Segmentation,
    Side,
)
from ..model.cells import MIN_PAIRS
from ..model.errors import NoCellsError
from ..model.parts import joined_cells
from .axis_roles import with_given_depths
from .cell_sides import drawn_side, redrawn, usual_pixel_um
from .sources import Source, SpacingSource, as_segmentation

#: From this step on, which is about a soma's diameter, most somata show in only one plane.
_APART_UM = 10.0
#: A two-photon plane shows the somata whose centres lie up to half of this above or below it.
PLANE_THICKNESS_UM = 20.0
#: The volume that holds the planes has a layer this close to each.
_LAYER_SLACK_UM = 2.0


@dataclass(frozen=True, eq=False)
class Planes(Source):
    """An opened input of several planes. `pixels` and `segmentation` are those of its first."""

    #: By their numbers, ascending.
    planes: dict[int, Source] = field(default_factory=dict)
    depths_um: tuple[float, ...] = ()
    title: str = ""
    #: The file or folder of them all, and that of their cells.
    path: Path | None = None
    cells_path: Path | None = None
    notes: tuple[str, ...] = ()
    #: For one list of all the cells, where each of its rows stands once they are sorted by plane.
    rows: Array | None = None

    @property
    def name(self) -> str:
        return self.title

    @property
    def is_volume(self) -> bool:
        return True

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.path, self.cells_path) if path is not None]

    def side(self, channel: int | None, progress: Progress) -> Side:
        """Read one channel of every plane, and join the planes and their cells in one frame."""
        side, warnings = self._cached(channel, progress)
        for warning in (*self.notes, *warnings):
            progress.warn(warning)
        return side

    def _read(self, channel: int | None, progress: Progress) -> Side:
        sides = self._listed(progress) if self.pixels is None else self._imaged(channel, progress)
        parts = tuple(
            Part(number, side.grid, depth_um, PLANE_THICKNESS_UM)
            for number, side, depth_um in zip(self.planes, sides, self.depths_um, strict=True)
        )
        grid, cells = _frame(parts), joined_cells(parts, [side.cells for side in sides])
        if cells is not None:
            cells = replace(cells if self.rows is None else cells[self.rows], path=self.cells_path)
            if cells.columns and cells.ids[0] not in cells.columns.columns.index:
                cells = replace(cells, columns=cells.columns.renamed(cells.own_ids, cells.ids))
        joined = Side(self.name, grid, path=self.path, channel=channel, cells=cells, parts=parts)
        if self.pixels is None:
            return redrawn(replace(joined, cells_only=True))
        images = [_padded(side.searched, grid) for side in sides]
        layers = [images[row] for row in nearest_planes(parts, grid)]
        data = np.stack(layers) if len(layers) == len(images) else stacked(layers)
        return replace(joined, volume=Image(data, grid.spacing, grid.origin, self.name))

    def _imaged(self, channel: int | None, progress: Progress) -> list[Side]:
        planes = list(self.planes.values())
        sides = [plane.side(channel, progress) for plane in progress.each(planes)]
        if self.spacing_source != SpacingSource.MISSING:
            return sides
        # Each plane's own cells would suggest another pixel size.
        sizes = [side.grid.spacing[-1] for side in sides if side.cells] or [1.0]
        return [side.scaled(float(np.median(sizes)) / side.grid.spacing[-1]) for side in sides]

    def _listed(self, progress: Progress) -> list[Side]:
        """Bring cells without images into µm. They are checked as one list, seen from above."""
        found = [plane.segmentation for plane in self.planes.values() if plane.segmentation]
        fullest = max(found, key=lambda own: len(own.cells))
        _, y, x = self.reading.spacing_over(fullest.spacing)
        if self.spacing_source == SpacingSource.MISSING:
            y = x = usual_pixel_um(fullest.cells)
        for note in (note for own in found for note in own.notes):
            progress.warn(note)
        unit = Grid((1, 1), (1.0, 1.0), (0.0, 0.0))
        cells = joined_cells([Part(n, unit, 0, 1) for n in self.planes], [f.cells for f in found])
        assert cells is not None
        whole = replace(fullest, cells=cells.in_plane(None), name=self.name)
        side = drawn_side(whole, self.reading, (None, y, x), progress)
        assert side.cells is not None
        return [replace(side, cells=side.cells.of_part(number)) for number in self.planes]


def open_source(given: Any, reading: Reading, cells: Any = None) -> Source:
    """Open an input like `Source.open`, and as `Planes` if it has several that lie apart.

    The fixed side is planes only if its depths are given, or if Suite2p's have a z step.
    """
    if isinstance(given, Planes):
        return given if cells is None else _with_cells(given, cells)
    if isinstance(given, Source) or reading.plane is not None:
        return Source.open(given, reading, cells)
    source: Source
    stated = reading.depths is not None or np.size(reading.spacing or ()) == 3
    if stated and reading.scene is None and (found := _of_recorded(given, reading)):
        source = _joined(*found, reading, _path_of(given))
    else:
        source = Source.open(given, reading)
        if reading.role == "moving" or reading.depths is not None:
            source = as_planes(given, source) or source
    if isinstance(source, Planes):
        if reading.region or reading.region_um:
            raise InputError(
                f"{source.name} is several planes, and is searched whole; drop --region."
            )
        return source if cells is None else _with_cells(source, cells)
    if reading.depths is not None:
        raise InputError(
            f"{reading.option('depths')} is given, but {source.name} has only one plane. Drop the "
            "option, or give the file or folder that holds all the planes."
        )
    return Source.open(source, reading, cells)


def open_again(given: Any, reading: Reading, side: Side) -> Source:
    """Open the input of a registered side at its pixel size, and as planes only if it had them."""
    reading = replace(reading, spacing=side.grid.spacing)
    if side.part_name != "plane":
        return Source.open(given, reading)
    return open_source(given, replace(reading, depths=tuple(p.depth_um for p in side.parts)))


def as_planes(given: Any, source: Source) -> Planes | None:
    """Split the opened `source` of `given` into planes. Returns None unless they lie apart."""
    return _of_cells(given, source) if source.pixels is None else _of_image(source)


def nearest_planes(planes: Sequence[Part], grid: Grid) -> list[int]:
    """Return, for each layer of a (z, y, x) grid, the row of the plane that is nearest to it."""
    depths_um = grid.origin[0] + grid.spacing[0] * np.arange(grid.shape[0])
    apart_um = np.subtract.outer(depths_um, [plane.depth_um for plane in planes])
    return list(np.abs(apart_um).argmin(axis=1).tolist())


def _path_of(given: Any) -> Path | None:
    if isinstance(given, Segmentation):
        return given.cells.path
    return Path(given).absolute() if isinstance(given, str | PathLike) else None


def _recorded(given: Any, reading: Reading) -> tuple[dict[int, Segmentation], list[str]]:
    """Read the planes that Suite2p or an NWB file keeps apart, with notes on any without cells."""
    path, found, notes = _path_of(given), {}, []
    if path is None or (isinstance(given, Segmentation) and not given.planes):
        return {}, []
    for number in recorded_planes(path):
        try:
            own = as_segmentation(path, replace(reading, plane=number), None)
        except NoCellsError:
            notes.append(f"Plane {number} of {path.name} has no cells.")
        else:
            found[number] = replace(own, scenes=(), planes=())
    return found, notes


def _of_recorded(given: Any, reading: Reading) -> tuple[dict[int, Source], list[str]] | None:
    found, notes = _recorded(given, reading)
    if any(own.recording is None for own in found.values()):
        found = {number: replace(own, recording=None) for number, own in found.items()}
    planes = {number: Source.open(own, reading) for number, own in found.items()}
    return (planes, notes) if len(planes) > 1 else None


def _of_cells(given: Any, source: Source) -> Planes | None:
    """Split a list of cells into planes, unless it is one plane or a z-stack."""
    found, reading = source.segmentation, source.reading
    assert found is not None
    step_um = _step_um(found.spacing, reading, found.in_um[0])
    if found.planes and found.cells.ndim == 3 and not (step_um or reading.depths):
        if reading.stack == "depth":
            return None
        raise _no_depths(found.name, len(found.planes), reading)
    apart = reading.depths is not None or (step_um or 0) >= _APART_UM
    if found.layers is not None:
        if not apart:
            return None
    elif apart or _in_layers(found.cells, step_um):
        found = _with_own_ids(given, found, reading, None)
        counted = found.cells.ndim == 3 and not (found.cells.centres[:, 0] % 1).any()
        if found.cells.parts is None and not (counted or _in_layers(found.cells, np.inf)):
            return None
    else:
        return None
    split = split_by_plane(found)
    own_um = _listed_depths(found, step_um)
    if len(split) < 2 or own_um == []:
        return None
    planes = {number: Source.open(own, reading) for number, own in split.items()}
    joined = _joined(planes, [], reading, found.cells.path, own_um, step_um)
    cells, rows = found.cells, None
    if found.layers is None:
        groups = cells.centres[:, 0] if cells.parts is None else cells.parts
        rows = groups.argsort(kind="stable").argsort()
    return replace(joined, title=found.name, rows=rows)


def _with_own_ids(
    given: Any, found: Segmentation, reading: Reading, stack: bool | None
) -> Segmentation:
    """Read a table or ROI sets again, with the ids that each plane gives its cells."""
    if isinstance(given, Segmentation):
        given = given.cells.path if given.planes and given.cells.path else given
    return found if given is found else as_segmentation(given, reading, stack, "plane")


def _step_um(
    stated: tuple[float | None, ...], reading: Reading, in_um: bool = False
) -> float | None:
    """Return the µm for each unit of z. Depths in µm stay so, whatever z step is given."""
    return 1.0 if in_um else reading.spacing_over(stated)[0]


def _in_layers(cells: Cells, step_um: float | None) -> bool:
    """Tell whether cells share a few depths that lie apart, and have no depth of their own."""
    if cells.ndim == 2 or step_um is None:
        return False
    depths = np.unique(cells.centres[:, 0])
    few = 1 < len(depths) <= len(cells) / MIN_PAIRS
    return bool(few and np.median(np.diff(depths)) * step_um >= _APART_UM)


def _listed_depths(found: Segmentation, step_um: float | None) -> list[float] | None:
    """Return the depth of each plane where the list has a z, or none if z varies within a plane."""
    cells = found.cells
    if cells.ndim == 2 or found.layers is not None or step_um is None:
        return None
    groups = cells.centres[:, 0] if cells.parts is None else cells.parts
    own = [cells.centres[groups == group, 0] * step_um for group in np.unique(groups)]
    if max(map(np.ptp, own)) > PLANE_THICKNESS_UM:
        return []
    return [float(np.median(depths)) for depths in own]


def _of_image(source: Source) -> Planes | None:
    """Split a recording into planes, unless it is one plane, a movie or a z-stack."""
    recording, reading = source.recording, source.reading
    if reading.depths is not None and recording.data.shape[0] == len(reading.depths):
        recording = with_given_depths(recording, replace(reading, spacing=(1.0, 1.0, 1.0)))
    if not replace(source, pixels=recording).is_volume:
        return None
    layers = recording.stored_planes or range(recording.data.shape[2])
    step_um = _step_um(recording.spacing, reading)
    if reading.depths is None and (step_um or 0) < _APART_UM:
        return None
    own_um = None if step_um is None else [layer * step_um for layer in layers]
    if source.origin and own_um:
        own_um = [source.origin[0] + depth for depth in own_um]
    if recording.depths_um and np.size(reading.spacing or ()) != 3:
        own_um = list(recording.depths_um)
    # What a reader says of making a stack of the planes does not hold for them one by one.
    notes = tuple(note for note in recording.notes if not note.startswith("The planes of"))
    recording = replace(recording, notes=notes)
    planes = {
        number: Source(
            recording, replace(reading, plane=number), source.spacing_source, source.origin
        )
        for number in range(len(layers))
    }
    joined = _joined(planes, [], reading, recording.path, own_um)
    joined = replace(joined, title=recording.name, cells_path=None)
    return joined if source.segmentation is None else _with_cells(joined, source.segmentation)


def _joined(
    planes: dict[int, Source],
    notes: Sequence[str],
    reading: Reading,
    path: Path | None,
    own_um: Sequence[float] | None = None,
    step_um: float | None = None,
) -> Planes:
    """Give each plane its depth: as the user says, or its `own_um`, or by its number."""
    first, numbers = next(iter(planes.values())), list(planes)
    name = "/".join(path.parts[-2:]) if path and path.is_dir() else first.name
    step_um, given = step_um or _step_um((None,) * 3, reading), reading.depths
    if given is None:
        depths = own_um or [number * (step_um or 0.0) for number in numbers]
    elif len(given) == len(numbers):
        depths = given
    elif (numbers[0], numbers[-1]) == (0, len(given) - 1):
        # A plane that has no cells, or is the flyback, may be listed too.
        depths = [given[number] for number in numbers]
    else:
        raise InputError(
            f"{reading.option('depths')} lists {len(given)} depths, but {name} has the "
            f"{len(numbers)} planes {listed(list(map(str, numbers)))}. Give a depth for each."
        )
    if np.diff(np.sort(depths)).min() < 1:
        raise InputError(
            f"Two planes of {name} lie at one depth. Give the depth of each with "
            f"{reading.option('depths')}, or register one with --moving-plane."
        )
    return Planes(
        first.pixels,
        reading,
        first.spacing_source,
        segmentation=first.segmentation,
        planes=planes,
        depths_um=tuple(map(float, depths)),
        title=name,
        path=path,
        cells_path=path,
        notes=tuple(notes),
    )


def _no_depths(name: str, planes: int, reading: Reading) -> InputError:
    return InputError(
        f"{name} has cells in {planes} planes, but does not say how far apart they are. Give the "
        f"z step with {reading.option('spacing')} z,y,x, or each plane's depth with "
        f"{reading.option('depths')}. To register one plane alone, give --moving-plane."
    )


def _with_cells(source: Planes, given: Any) -> Planes:
    """Give each plane of an image the cells of the same number."""
    reading = source.reading
    if source.pixels is None:
        Source.open(next(iter(source.planes.values())), reading, given)
    found, notes = _recorded(given, reading)
    path = _path_of(given)
    if not found:
        whole = as_segmentation(given, reading, True, "plane")
        whole = _with_own_ids(given, whole, reading, True) if whole is given else whole
        if whole.cells.ndim == 2 and whole.cells.parts is None:
            raise InputError(
                f"{whole.name} has the cells of one plane, but {source.name} has "
                f"{len(source.planes)}. Give the cells of all, such as a table with a plane "
                "column, or choose one plane with --moving-plane."
            )
        found, path = _by_number(source, whole), whole.cells.path
    planes = source.planes
    if min(found) > 0 and max(found) == len(planes) == max(planes) + 1:
        planes = {number + 1: plane for number, plane in planes.items()}
        notes.append(f"The cells count the planes of {source.name} from 1, and so does the result.")
    if extra := [str(number) for number in found if number not in planes]:
        raise InputError(
            f"There are cells in plane {listed(extra)}, but {source.name} has the planes "
            f"{listed(list(map(str, planes)))}. Check that the cells are of this recording."
        )
    planes = {
        number: Source.open(replace(plane, segmentation=None), reading, found.get(number))
        for number, plane in planes.items()
    }
    return replace(source, planes=planes, cells_path=path, notes=(*source.notes, *notes), _sides={})


def _by_number(source: Planes, whole: Segmentation) -> dict[int, Segmentation]:
    """Split cells beside an image. Their z counts its layers, or is in µm, and is no number."""
    if whole.cells.parts is not None:
        return split_by_plane(whole)
    if whole.layers is None:
        centres = whole.cells.centres.copy()
        if whole.in_um[0]:
            depths = np.array(source.depths_um)
            # Depths that are counted from the first plane are told from the planes' own.
            depths = min(depths, depths - depths.min(), key=lambda own: _off_um(centres, own))
            layers = source.recording.stored_planes or range(len(depths))
            centres[:, 0] = np.take(layers, np.abs(centres[:, :1] - depths).argmin(axis=1))
        centres[:, 0] = centres[:, 0].round()
        cells = replace(whole.cells, centres=centres)
        whole = replace(whole, cells=cells, in_um=(False, *whole.in_um[1:]))
    numbers = {layer: number for number, layer in enumerate(source.recording.stored_planes)}
    return {numbers.get(layer, layer): own for layer, own in split_by_plane(whole).items()}


def _off_um(centres: Any, depths_um: Any) -> float:
    return float(np.abs(centres[:, :1] - depths_um).min(axis=1).mean())


def _frame(planes: Sequence[Part]) -> Grid:
    """Return the grid with the fewest layers that has one at the depth of each plane."""
    depths, first = np.sort([plane.depth_um for plane in planes]), planes[0].grid
    for steps in count(len(planes) - 1):
        step_um = float(np.ptp(depths)) / steps
        layers = (depths - depths[0]) / step_um
        near = np.abs(layers - layers.round()).max() * step_um <= _LAYER_SLACK_UM
        if near and np.diff(layers.round()).all():
            break
    shape = np.max([plane.grid.shape for plane in planes], axis=0).tolist()
    return Grid((steps + 1, *shape), (step_um, *first.spacing), (float(depths[0]), *first.origin))


def _padded(image: Image, frame: Grid) -> Any:
    missing = np.subtract(frame.shape[1:], image.grid.shape)
    return np.pad(image.data, [(0, length) for length in missing], constant_values=np.nan)
