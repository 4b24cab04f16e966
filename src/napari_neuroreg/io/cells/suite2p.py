"""Suite2p's output: its cells, its summary images and its traces, before and since version 1.

Give a plane's folder, a folder above it, `stat.npy` or `Fall.mat`. A cell's id is its row of
`stat`, from 0. Only the ROIs that `iscell` marks are used; if it marks none, all are, with a
warning. The parts of a merged ROI are left out. `--projection` chooses the image.

With a z step or `--moving-depths`, the folder above the planes, or `combined`, gives them all.
`combined` lays them side by side, and `--moving-plane` takes one out of it. The ids stay the rows
of `combined`, so they fit its traces. Planes keep the numbers of their folders, also where
`ignore_flyback` left some out. The strips of a mesoscope at one depth stay one field, and
the planes then count depths.

Suite2p saves your choice of cells only in the folder that you had open. If a plane's folder and
`combined` differ, or `Fall.mat` and the `iscell.npy` beside it, the one that you gave is used and a
warning names the other.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.outlines import Sections
from ...model import Array, InputError
from ...model.cells import Cells, Segmentation, part_id
from ..arrays.mat_files import read_variables
from ..arrays.pickles import read_npy
from ..failures import damaged, reading
from ..images.summaries import suite2p_image
from .choices import Choice
from .shapes import named, no_cells

#: Since version 1, `ops.npy` is an optional merge of the others.
_OPTION_FILES = ("settings.npy", "db.npy", "reg_outputs.npy", "detect_outputs.npy")
_FILES = ("stat.npy", "iscell.npy", "ops.npy", *_OPTION_FILES)
_FALL = "Fall.mat"
#: Suite2p's default share of the neuropil's signal in a cell's.
_NEUROPIL = 0.7


@dataclass(frozen=True, eq=False)
class Traces:
    """The recorded activity of a Suite2p plane. Each trace is read when it is asked for."""

    fluorescence: Any
    neuropil: Any
    neuropil_share: float
    #: Frames a second, where the folder tells.
    rate_hz: float | None

    def of(self, cell_id: str) -> Array:
        """Return the cell's fluorescence less the neuropil's share, with the shape (frames,)."""
        trace = np.asarray(self.fluorescence[int(cell_id)], np.float32)
        if self.neuropil is None:
            return trace
        return trace - self.neuropil_share * np.asarray(self.neuropil[int(cell_id)], np.float32)


@dataclass(frozen=True, eq=False)
class PlanesTraces:
    """The recorded activity of several planes."""

    #: By a cell's id among them all, its plane's traces and its id there.
    cells: dict[str, tuple[Traces, str]]

    def of(self, cell_id: str) -> Array | None:
        """Return the cell's (frames,) trace, or None for a cell that a person added."""
        traces, own_id = self.cells.get(cell_id, (None, ""))
        return None if traces is None else traces.of(own_id)


@dataclass(frozen=True, eq=False)
class _Output:
    """What a folder or a `Fall.mat` holds."""

    path: Path
    name: str
    rois: Sequence[dict[str, Any]]
    #: The first column of `iscell`; None where there is none.
    flags: Array | None
    options: dict[str, Any]


def suite2p_planes(path: Path) -> list[Path]:
    """List the folders of planes at or under `path`, which may also be one of Suite2p's files."""
    if not path.is_dir():
        return [path.parent] if path.name in _FILES and path.is_file() else []
    for pattern in ("", "plane*/", "suite2p/plane*/", "combined/", "suite2p/combined/"):
        found = {file.parent for name in (*_FILES[:3], _FALL) for file in path.glob(pattern + name)}
        if found:
            return sorted(found, key=lambda folder: (_plane_number(folder) or 0, folder))
    return []


def plane_folders(path: Path) -> tuple[int, ...]:
    """Return the numbers of the imaged planes, where `path` is above the folders of several.

    The strips of a mesoscope at one depth count as one plane.
    """
    folders = suite2p_planes(path)
    if len(folders) < 2 or _plane_number(folders[0]) is None:
        return ()
    options = _options(folders[0])
    numbers = {_plane_number(folder) or 0 for folder in folders} - _flyback(folders[0], options)
    planes = tuple(sorted({number // _strips(options) for number in numbers}))
    return planes if len(planes) > 1 else ()


def suite2p_files(path: Path) -> list[Path]:
    """List the files that hold the cells and their image. The movie is often deleted later."""
    files = [
        folder / name
        for folder in suite2p_planes(path)
        for name in (*_FILES, *[_FALL] * (not (folder / "stat.npy").exists()))
    ]
    return sorted(filter(Path.is_file, files), key=lambda file: file.parts)


def read_suite2p(path: Path, choice: Choice) -> Segmentation:
    """Read the ROIs that count as cells, with their rows as ids, and a summary image."""
    folder = _chosen_folder(path, choice)
    if not (folder / "stat.npy").exists():
        if (folder / _FALL).is_file():
            return read_fall(folder / _FALL, choice)
        raise InputError(f"{folder} has no stat.npy. Run Suite2p's cell detection first.")
    name = "/".join(folder.absolute().parts[-2:])
    with reading(folder):
        output = _Output(
            folder, name, read_npy(folder / "stat.npy"), _flags(folder), _options(folder)
        )
        return _segmentation(output, choice)


def read_fall(path: Path, choice: Choice) -> Segmentation:
    """Read cells and image from `Fall.mat`. The ids count from 0, as in Suite2p's own window."""
    saved = read_variables(path, ("stat", "iscell", "ops"))
    rois = fall_rois(saved["stat"])
    flags = np.reshape(saved["iscell"], (len(rois), -1))[:, 0] if "iscell" in saved else None
    name = "/".join(path.absolute().parts[-2:])
    found = _segmentation(_Output(path, name, rois, flags, saved.get("ops", {})), choice)
    with suppress(InputError):
        beside = _flags(path.parent)
        if beside is not None and flags is not None and not np.array_equal(beside > 0, flags > 0):
            note = (
                f"The iscell.npy beside {name} marks other ROIs as cells. To use that choice, "
                "give the folder."
            )
            return replace(found, notes=(*found.notes, note))
    return found


def fall_rois(stat: Any) -> Sequence[dict[str, Any]]:
    """Return the `stat` of a `Fall.mat` as a dict for each ROI, as `stat.npy` has it."""
    if not isinstance(stat, dict):
        return list(stat)
    rows = zip(*stat.values(), strict=True) if isinstance(stat["ypix"], list) else [stat.values()]
    return [dict(zip(stat, row, strict=True)) for row in rows]


def read_traces(cells: Cells) -> Traces | None:
    """Open the traces that go with cells of one Suite2p plane; None where there are none."""
    path = cells.path
    if path is None or cells.detected or cells.parts is not None:
        return None
    with reading(path):
        if path.suffix.lower() == ".mat" and path.is_file():
            saved = read_variables(path, ("F", "Fneu", "ops"))
        elif (path / "F.npy").is_file():
            files = {key: path / f"{key}.npy" for key in ("F", "Fneu")}
            saved = {key: read_npy(file) for key, file in files.items() if file.is_file()}
            saved["ops"] = _options(path)
        else:
            return None
        fluorescence, options = saved.get("F"), saved.get("ops", {})
        if fluorescence is None:
            return None
        if len(fluorescence.shape) != 2 or max(map(int, cells.ids)) >= fluorescence.shape[0]:
            raise damaged(path, "it has fewer traces than there are cells")
        extraction = options.get("extraction", {})
        share = options.get("neucoeff", extraction.get("neuropil_coefficient", _NEUROPIL))
        rate_hz = float(options.get("fs") or 0) or None
        return Traces(fluorescence, saved.get("Fneu"), float(share), rate_hz)


def read_planes_traces(cells: Cells) -> PlanesTraces:
    """Open the traces that go with the cells of several planes, as far as there are any."""
    assert cells.parts is not None
    found: dict[str, tuple[Traces, str]] = {}
    for number in np.unique(cells.parts).tolist() if cells.path else ():
        own = cells.of_part(number)
        own = own[np.array([name.isdecimal() for name in own.ids])]
        if cells.path and plane_folders(cells.path):
            own = replace(own, path=_chosen_folder(cells.path, Choice(plane=number)))
        if own and (traces := read_traces(own)):
            found |= {part_id(number, name): (traces, name) for name in own.ids}
    return PlanesTraces(found)


def _chosen_folder(path: Path, choice: Choice) -> Path:
    """Return the folder that holds the chosen plane, where `path` is above several."""
    folders = suite2p_planes(path)
    if folders[0] in (path, path.parent) or _plane_number(folders[0]) is None:
        return folders[0]
    wanted = choice.scene if choice.plane is None else choice.plane
    options = _options(folders[0])
    flyback, strips = _flyback(folders[0], options), _strips(options)
    numbered = {_plane_number(folder) or 0: folder for folder in folders}
    combined = folders[0].parent / "combined"
    if wanted is None and 1 < len(folders) == strips and combined.is_dir():
        return combined
    if wanted is not None and 1 < strips <= max(numbered):
        # A mesoscope has a folder for each strip at each depth, and only `combined` joins them.
        if combined.is_dir():
            return combined
        raise InputError(
            f"{path} holds {strips} strips of a mesoscope at each depth, and no combined folder "
            f"that joins them. Give one strip's folder; those of depth {wanted} start at "
            f"plane{wanted * strips}."
        )
    if wanted in flyback:
        raise _flyback_error(path, wanted)
    imaged = {n: folder for n, folder in numbered.items() if n not in flyback} or numbered
    first = next(iter(imaged.values()))
    if len(imaged) > 1 and wanted not in imaged:
        raise InputError(
            f"{path} holds {len(imaged)} Suite2p planes. To register them together, give their "
            "z step with --moving-spacing z,y,x, or their depths with --moving-depths. Or give one "
            f"of them, such as {first}, or its number with --moving-plane."
        )
    return first if len(imaged) == 1 or wanted is None else imaged[wanted]


def _segmentation(output: _Output, choice: Choice) -> Segmentation:
    if not len(output.rois):
        raise no_cells(output.path)
    rows, notes = _cell_rows(output)
    recording = suite2p_image(output.options, choice.projection, output.path)
    folder = output.path if output.path.is_dir() else output.path.parent
    flyback, strips = _flyback(folder, output.options), _strips(output.options)
    numbers = _folder_numbers(output.rois, flyback)
    planes, corner = numbers // strips, np.zeros(2, int)
    scenes: tuple[str, ...] = ()
    if np.ptp(planes) or (planes.any() and folder.absolute().name == "combined"):
        skipped = {number // strips for number in flyback} - set(planes.tolist())
        last = max([int(planes.max()), *skipped])
        scenes = tuple(f"plane {n}" + " (flyback)" * (n in skipped) for n in range(last + 1))
        plane, chosen = choice.among(scenes, output.path, planes=True, first=int(planes.min()))
        if plane in skipped:
            raise _flyback_error(output.path, plane)
        if plane not in planes:
            raise InputError(f"{output.path} has no ROIs in plane {plane}. Choose another plane.")
        rows, notes = rows[planes[rows] == plane], notes + chosen
        if tile := _tile(output, planes == plane, len(skipped)):
            corner = np.array([span.start for span in tile])
            recording = recording and replace(recording, data=recording.data[..., *tile])
        else:
            notes.append(f"Positions in {output.name} refer to its tiled image of all planes.")
        for number in np.unique(numbers[planes == plane]).tolist():
            notes += _other_curation(output, numbers == number, folder.parent / f"plane{number}")
    elif (own := _plane_number(output.path)) is not None:
        notes += _other_curation(output, slice(None), folder.parent / "combined", own)
    pixels = {row: _soma_pixels(output.rois[row]) - corner for row in rows.tolist()}
    pixels = {row: found for row, found in pixels.items() if len(found)}
    if not pixels:
        raise no_cells(output.path)
    sizes = np.array(list(map(len, pixels.values())))
    sections = Sections.of_pixels(np.concatenate(list(pixels.values())), sizes)
    cells = replace(sections.cells(list(map(str, pixels))), path=output.path)
    return replace(
        named(cells, output.name, notes),
        shape=None if recording is None else tuple(recording.data.shape[-2:]),
        recording=recording and replace(recording, name=output.name),
        scenes=scenes,
        planes=tuple(np.unique(planes).tolist()) if np.ptp(planes) else (),
    )


def _plane_number(folder: Path) -> int | None:
    found = re.fullmatch(r"plane(\d{1,4})", folder.absolute().name)
    return int(found[1]) if found else None


def _strips(options: dict[str, Any]) -> int:
    """Return how many strips a mesoscope scanned at each depth; 1 for other microscopes."""
    return int(np.max(options.get("nrois") or 1))


def _flyback(folder: Path, options: dict[str, Any]) -> set[int]:
    """Return the numbers of the folders that Suite2p was told to skip."""
    if "ignore_flyback" not in options and (above := folder.absolute().parent / "db.npy").is_file():
        options = read_npy(above)
    listed = np.ravel(options.get("ignore_flyback", ())).tolist()
    return {int(number) for number in listed if number is not None and number >= 0}


def _flyback_error(path: Path, plane: int) -> InputError:
    return InputError(
        f"Plane {plane} of {path} is a flyback plane, which Suite2p was told to ignore. Choose "
        "another plane."
    )


def _places(rois: Sequence[dict[str, Any]]) -> Array:
    """Return each ROI's `iplane`, which is its folder's place among those that were combined."""
    return np.array([roi.get("iplane", 0) for roi in rois], np.uint16).astype(int)


def _folder_numbers(rois: Sequence[dict[str, Any]], flyback: set[int]) -> Array:
    """Return the number of the plane's folder that each ROI of `combined` came from."""
    places = _places(rois)
    # Since version 1.1, flyback planes lose their places, so other planes' ROIs take them.
    if "iplane" not in rois[0] or flyback.isdisjoint(places.tolist()):
        return places
    return np.setdiff1d(np.arange(places.max() + len(flyback) + 1), list(flyback))[places]


def _flags(folder: Path) -> Array | None:
    if not (folder / "iscell.npy").exists():
        return None
    flags = np.asarray(read_npy(folder / "iscell.npy"))
    return flags[:, 0] if flags.ndim == 2 else flags


def _cell_rows(output: _Output) -> tuple[Array, list[str]]:
    flags, name, whole = output.flags, output.name, ~_merged_away(output.rois)
    if flags is not None and len(flags) != len(whole):
        raise InputError(
            f"{output.path / 'iscell.npy'} has {len(flags)} rows, but stat.npy has {len(whole)} "
            "ROIs. Save the plane again in Suite2p."
        )
    if flags is None:
        return np.flatnonzero(whole), [
            f"{name} has no iscell.npy, so all {whole.sum()} ROIs were used."
        ]
    if not flags.any():
        return np.flatnonzero(whole), [
            f"{name} marks no ROI as a cell, so all {whole.sum()} were used."
        ]
    parts = np.count_nonzero((flags != 0) & ~whole)
    note = f"{parts} ROIs of {name} are parts of merged ones, and were left out."
    return np.flatnonzero((flags != 0) & whole), [note] * bool(parts)


def _merged_away(rois: Sequence[dict[str, Any]]) -> Array:
    """Mark the ROIs that are part of a later one. Suite2p keeps them, and only hides them."""
    # A hand-drawn ROI shifts every row, so the rows that a merge lists are the second choice.
    hidden = np.array([np.any(np.greater(roi.get("inmerge", 0), 0)) for roi in rois], bool)
    listed = [set(np.ravel(roi.get("imerge", ())).astype(int).tolist()) for roi in rois]
    merges = {row: parts for row, parts in enumerate(listed) if len(parts) > 1}
    if not hidden.any():
        hidden[[part for parts in merges.values() for part in parts]] = True
    hidden[
        [row for row, own in merges.items() if any(own < other for other in merges.values())]
    ] = True
    return hidden


def _tile(output: _Output, chosen: Array, skipped: int) -> tuple[slice, ...] | None:
    """Find the tile of the combined image that holds the `chosen` ROIs, as (y, x) slices.

    Returns None unless the planes are equal tiles in rows. `skipped` planes may lack a tile.
    """
    options, strips = output.options, _strips(output.options)
    stated = options.get("Ly", 0), options.get("Lx", 0)
    shape = np.array(np.shape(options.get("meanImg", 0)) or stated)
    tiles, planes = _places(output.rois) // strips, int(options.get("nplanes") or 0)
    middles = np.array([[np.mean(roi["ypix"]), np.mean(roi["xpix"])] for roi in output.rois])
    fitting = []
    # Before version 1, `nplanes` counts a mesoscope's strips too.
    for stated_count in (planes - skipped, planes, planes // strips):
        count = max(stated_count, int(tiles.max()) + 1)
        for across in range(1, count + 1):
            size, rest = np.divmod(shape, (-(-count // across), across))
            places = np.column_stack(np.divmod(tiles, across))
            if size.all() and not rest.any() and (middles // size == places).all():
                # Suite2p takes as many across as bring the whole nearest to a square.
                usual = min(np.ceil(np.sqrt(size.prod() * count) / size[1]), count)
                corner = size * places[chosen][0]
                box = tuple(map(slice, corner.tolist(), (corner + size).tolist()))
                fitting.append((abs(across - usual), box))
    return min(fitting, key=lambda pair: pair[0])[1] if fitting else None


def _other_curation(
    output: _Output, rows: Array | slice, other: Path, plane: int | None = None
) -> list[str]:
    """Return a note if a plane's folder and the combined one mark different ROIs as cells."""
    with suppress(InputError, IndexError):
        flags = _flags(other)
        if flags is None or output.flags is None:
            return []
        if plane is not None:
            flyback = _flyback(other, output.options)
            flags = flags[_folder_numbers(read_npy(other / "stat.npy"), flyback) == plane]
            plane //= _strips(output.options)
        ours = output.flags[rows]
        shared = min(len(ours), len(flags))
        differing = np.count_nonzero((ours[:shared] != 0) != (flags[:shared] != 0))
        if differing := differing + abs(len(ours) - len(flags)):
            option = "" if plane is None else f" with --moving-plane {plane}"
            return [
                f"{other.name}/iscell.npy differs from that of {output.name} on {differing} ROIs. "
                f"If you chose the cells there, give {other}{option}."
            ]
    return []


def _soma_pixels(roi: dict[str, Any]) -> Array:
    """Return a ROI's (n, 2) pixels without the dendrites, which would shift its centre."""
    pixels = np.column_stack([np.ravel(roi["ypix"]), np.ravel(roi["xpix"])]).astype(np.int64)
    soma = np.asarray(roi.get("soma_crop", ()), bool)
    return pixels[soma] if soma.shape == (len(pixels),) and soma.any() else pixels


def _options(folder: Path) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for name in ("ops.npy", *_OPTION_FILES):
        if (folder / name).is_file():
            options |= read_npy(folder / name)
    return options
