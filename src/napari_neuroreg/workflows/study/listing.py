"""The list of a study's datasets while a person puts it together from files."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...inputs.series import USUAL_SECTION_UM, open_series
from ...inputs.sources import Source
from ...io.cells.suite2p import plane_folders
from ...io.protection.gate import Gate
from ...io.tables.tables import is_small_text, read_table, without_commented_rows, write_table
from ...model import Array, Image, InputError, Progress, Reading, Recording, Segmentation
from ..batch.sites import settings_of_row
from ..review.models import file_stem
from ..review.preview import preview_side
from .folder import claim, is_written
from .pairs import natural_order
from .plan import COLUMNS, KINDS

#: The list that the dock links. It lies in the study's folder.
LIST_FILE = "study-datasets.csv"
#: The kind of a round that is a series of sections. Its step is the list's `section_um`.
SECTIONS = "sections"
LISTED_KINDS = (*KINDS, SECTIONS)
_SHOWN_THICKNESS_UM = 10.0


@dataclass(frozen=True)
class Listed:
    """One dataset of the list. A size or a channel that is None is left to the file."""

    name: str
    kind: str
    image: Path
    cells: Path | None = None
    #: µm per pixel, as one number or as y and x.
    pixel_um: tuple[float, ...] | None = None
    step_um: float | None = None
    channel: int | None = None
    #: The text of the list's other columns, by name.
    options: dict[str, str] = field(default_factory=dict)
    #: The z, y, x size in µm that the file states, with None where it does not.
    stated: tuple[float | None, ...] = (None, None, None)
    #: The y, x shape of its image, or None if it is only cells.
    shape: tuple[int, ...] | None = None

    @property
    def spacing(self) -> tuple[float, ...] | None:
        """The `spacing` of the list. Raises `InputError` for a step without a pixel size."""
        if self.step_um is None or self.kind == SECTIONS:
            return self.pixel_um
        y, x = ((self.pixel_um or self.stated[1:]) * 2)[:2]
        if y is None or x is None:
            raise InputError(f"{self.name} has a step, but no pixel size. Give both, or neither.")
        return self.step_um, y, x

    def open(self) -> Source:
        """Open it, or the first of its planes, or its middle section. Raises `InputError`."""
        plane, scene = (self.options.get(name, "") for name in ("plane", "scene"))
        reading = Reading(
            "moving" if self.kind == "day" else "fixed",
            self.spacing,
            self.channel,
            int(plane) if plane.isdecimal() else next(iter(plane_folders(self.image)), None),
            scene=int(scene) if scene.isdecimal() else None,
        )
        if self.kind != SECTIONS:
            return Source.open(self.image, reading, self.cells)
        series = open_series(self.image, reading, self.step_um or USUAL_SECTION_UM, self.cells)
        return series.source(series.numbers[len(series.numbers) // 2])


def with_files(listed: Sequence[Listed], paths: Sequence[Path], progress: Progress) -> list[Listed]:
    """Add these files and folders to a list, in the order of their names.

    A folder that is no dataset stands for those in it, and a list stands for its rows. A cell file
    goes with the image whose name its own begins with. The kind is guessed from the name, or else
    from whether the dataset is a volume. What cannot be read is left out, with a warning.
    """
    rows = list(listed)
    with progress.step("read the datasets"):
        for path in progress.each(sorted(paths, key=lambda path: natural_order(str(path)))):
            try:
                found = list(_found_at(path.absolute(), progress))
            except InputError as error:
                progress.warn(str(error))
                continue
            known = {file for row in rows for file in (row.image, row.cells)}
            rows += [new for new in found if new.image not in known]
    for cells in [row for row in rows[len(listed) :] if row.shape is None and not row.name]:
        if images := [row for row in rows if _belongs_to(cells.image, row)]:
            image = max(images, key=lambda row: len(row.image.name))
            rows[rows.index(image)] = replace(image, cells=cells.image)
            rows.remove(cells)
    return _named(rows)


def with_size(listed: Sequence[Listed], index: int, column: str, size: object) -> list[Listed]:
    """Set the `pixel_um` or the `step_um` of one dataset.

    Datasets of the same kind and shape get it too, if neither a person nor their file has given
    them one.
    """
    edited, axis = listed[index], {"step_um": 0, "pixel_um": -1}[column]

    def follows(row: Listed) -> bool:
        unsized = getattr(row, column) is None and row.stated[axis] is None
        return row is edited or (unsized and (row.kind, row.shape) == (edited.kind, edited.shape))

    def resized(row: Listed) -> Listed:
        change: dict[str, Any] = {column: size}
        if column == "pixel_um":
            change["options"] = {k: text for k, text in row.options.items() if k != "spacing"}
        return replace(row, **change)

    return [resized(row) if follows(row) else row for row in listed]


def read_list(path: Path, progress: Progress) -> list[Listed]:
    """Read a list of days and rounds. A dataset that cannot be opened stays, with a warning."""
    table, listed = without_commented_rows(read_table(path, "kind", "image")), []
    columns = {name: table.text(name) for name in COLUMNS if name in table}
    for index in progress.each(range(len(table))):
        row = {name: cells[index] for name, cells in columns.items() if cells[index]}
        sided = {f"moving_{name}": row.pop(name) for name in ("spacing", "channel") if name in row}
        # Their text depends on the list's own folder and decimal mark.
        local = {name: row[name] for name in ("model", "max_tilt_deg", "section_um") if name in row}
        try:
            settings = settings_of_row(table, sided | local)
            if (kind := row.pop("kind", "").lower()) not in KINDS or "image" not in row:
                raise InputError("it needs an image, and the kind day, stack or round.")
        except InputError as error:
            raise table.error(index, str(error)) from error
        sizes = tuple(np.ravel(settings.moving_spacing or ()).tolist())
        image = table.file(row.pop("image"))
        dataset = Listed(
            row.pop("name", image.name),
            kind,
            image,
            table.file(row.pop("cells")) if "cells" in row else None,
            sizes[-2:] or None,
            sizes[0] if len(sizes) == 3 else None,
            settings.moving_channel,
            row | {name: str(getattr(settings, name)) for name in local},
        )
        if settings.section_um is not None:
            options = {name: text for name, text in dataset.options.items() if name != "section_um"}
            # The table has no column for the z step within a section.
            options |= {"spacing": " x ".join(map(str, sizes))} if len(sizes) == 3 else {}
            dataset = replace(dataset, kind=SECTIONS, step_um=settings.section_um, options=options)
        try:
            dataset = _described(dataset, replace(dataset, cells=None).open())
        except InputError as error:
            progress.warn(str(error))
        listed.append(dataset)
    return listed


def write_list(listed: Sequence[Listed], folder: Path, progress: Progress) -> Path:
    """Write the list in the study's folder, and return its path. Raises `InputError`."""
    for row in listed:
        if row.kind == SECTIONS and row.step_um is None:
            raise InputError(f"Give {row.name} a step, which is the distance between its sections.")
    rows = [
        {
            "kind": "round" if row.kind == SECTIONS else row.kind,
            "name": row.name,
            "image": row.image,
            "cells": row.cells,
            "spacing": " x ".join(map(str, row.spacing or ())),
            "channel": row.channel,
            "section_um": row.step_um if row.kind == SECTIONS else None,
            **row.options,
        }
        for row in listed
    ]
    header = list(dict.fromkeys(name for row in rows for name in row))
    inputs = [path for row in listed for path in (row.image, row.cells) if path is not None]
    claim(folder, inputs, overwrite=False)
    with Gate(inputs).replacing(folder, [LIST_FILE], is_written, progress.warn) as new:
        write_table(new.staging / LIST_FILE, header, ([r.get(n) for n in header] for r in rows))
    return folder / LIST_FILE


def preview_dataset(dataset: Listed, progress: Progress) -> tuple[Image | None, Array, str]:
    """Its image if it has one, the (n, corners, 2) outlines of its cells in µm, and a description.

    Of a volume, the middle section is shown.
    """
    source = dataset.open()
    pixels, cells = source.pixels, source.segmentation
    z, y, x = source.reading.spacing_over(dataset.stated)
    voxel_um = (z or x or 1.0, y or 1.0, x or 1.0)[0 if source.is_volume else 1 :]
    content: Recording | Segmentation
    if pixels is None:
        assert cells is not None
        middle_um = np.median(cells.in_pixels(voxel_um).cells.centres[:, 0]) * voxel_um[0]
        content, cells = cells, None
    else:
        content, middle_um = pixels, (pixels.data.shape[2] - 1) / 2 * voxel_um[0]
    slab_um = float(middle_um), _SHOWN_THICKNESS_UM
    image, outlines, text = preview_side(
        content, cells, source.reading, voxel_um, slab_um, progress
    )
    return None if pixels is None else image, outlines, text


def _found_at(path: Path, progress: Progress) -> Iterator[Listed]:
    """The datasets at a path. Only those that come from a list have a name."""
    if _is_list(path):
        yield from read_list(path, progress)
        return
    names = [file.name for file in path.glob("[!.]*")] or [path.name]
    if all("section" in name.lower() for name in names) or SECTIONS in path.name.lower():
        with suppress(InputError):
            if len(open_series(path, Reading("fixed"), USUAL_SECTION_UM).numbers) > 1:
                yield _described(series := Listed("", SECTIONS, path), series.open())
                return
    if _holds_several(names):
        yield from _found_in(path, progress)
        return
    named = [kind for kind in KINDS if re.search(rf"(?<![a-z]){kind}", path.name.lower())]
    dataset = Listed("", (*named, "day")[0], path)
    try:
        source = dataset.open()
    except InputError:
        if not (found := _found_in(path, progress)):
            raise
        yield from found
    else:
        pixels, cells = source.pixels, source.segmentation
        recorded = (cells and cells.planes) or (pixels and pixels.data.shape[0] > 1)
        kind = "stack" if source.is_volume and not (named or recorded) else dataset.kind
        yield _described(replace(dataset, kind=kind), source)


def _found_in(folder: Path, progress: Progress) -> list[Listed]:
    """The datasets in a folder. If it has a list, that says what the files beside it are."""
    found: list[Listed] = []
    own = progress.fresh()
    for child in sorted(folder.glob("[!.]*"), key=lambda child: natural_order(child.name)):
        progress.check()
        try:
            found += _found_at(child, own)
        except InputError:
            own.warn(f"{child.name} in {folder.name} is no dataset, and was left out.")
    listed = [row for row in found if row.name]
    for warning in () if listed else own.warnings:
        progress.warn(warning)
    return listed or found


def _holds_several(names: list[str]) -> bool:
    """Whether the files of a folder are several datasets, though a reader would take it as one.

    They are if they name different days or rounds, or if several are sets of ROIs.
    """
    visits = set(re.findall(r"(?<![a-z])(day|round)[-_ ]?0*(\d+)", "/".join(names).lower()))
    return len(visits) > 1 or sum(name.lower().endswith(".zip") for name in names) > 1


def _is_list(path: Path) -> bool:
    with suppress(InputError, OSError):
        if path.suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx") and is_small_text(path):
            return bool(read_table(path, "kind", "image").header)
    return False


def _described(dataset: Listed, source: Source) -> Listed:
    held = source.pixels or source.segmentation
    assert held is not None
    shape = None if source.pixels is None else tuple(source.pixels.data.shape[-2:])
    step_um = None if dataset.kind == SECTIONS else held.spacing[0]
    return replace(dataset, stated=(step_um, *held.spacing[1:]), shape=shape)


def _belongs_to(cells: Path, row: Listed) -> bool:
    """Whether a cell file lies beside an image that has none, and is named after it."""
    free = row.shape is not None and row.cells is None and row.image.parent == cells.parent
    stem = re.escape(file_stem(row.image.name))
    return free and bool(re.match(rf"{stem}(?![^\W_])", file_stem(cells.name)))


def _named(rows: list[Listed]) -> list[Listed]:
    """Name each new row by a first word such as day1, by its file, or by one of its folders.

    The first of these is taken that tells it from the others.
    """
    stems = [file_stem(row.image.name) for row in rows]
    offers = [
        [*re.findall(r"^[^\W\d_]+\d+(?=[-_.])", stem), stem, *row.image.parts[::-1]]
        for stem, row in zip(stems, rows, strict=True)
    ]
    counts = Counter(offer for own in offers for offer in set(own))
    taken, named = {row.name.casefold() for row in rows}, []
    for row, own in zip(rows, offers, strict=True):
        free = (name for name in own if counts[name] == 1 and name.casefold() not in taken)
        named.append(replace(row, name=row.name or next(free, str(row.image))))
        taken.add(named[-1].name.casefold())
    return named
