"""What each section of a series is read from, whatever form the series is given in.

- A table with a `section` column lists the cells of all sections. The column holds whole numbers,
  or names that end in one. Positions are each section's own, and a `z` column is the depth within
  a section. Ids need only differ within a section.
- A folder has a file for each section.
- A file of several scenes, as a slide scanner writes, has a section in each, numbered from 0.
- A stack has a section in each plane, numbered from 0. If it states a z step that is less than
  `--section-um`, each section is as many planes as fill that distance.
- In Python, a list of files, arrays or tables is numbered from 0. A dict gives the numbers.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..io.arrays.lazy import LazyArray, stacked
from ..io.cells.cell_arrays import holds_points
from ..io.cells.cell_files import is_cell_file, is_table_file
from ..io.cells.cell_tables import is_anndata
from ..io.cells.makers import tables_in
from ..io.cells.points import is_table
from ..io.cells.section_folders import numbered_files
from ..io.failures import reading as reading_file
from ..io.images.formats import format_of
from ..io.images.formats.tiff_series import read_sections
from ..io.images.recordings import read_recording
from ..io.tables.workbooks import is_workbook
from ..model import Image, InputError, Reading, Segmentation
from .axis_roles import with_given_depths
from .sources import Source, as_recording, as_segmentation


@dataclass(frozen=True)
class Section:
    """One section, before it is opened."""

    #: Anything that `Source.open` takes, or nothing where `files` hold it.
    given: Any = None
    #: Its own files in a folder of sections, one for each channel.
    files: tuple[Path, ...] = ()
    scene: int | None = None

    def content(self, reading: Reading) -> Any:
        """Return what `Source.open` takes. Files of several channels become one recording."""
        if self.scene is not None:
            return read_recording(self.given, self.scene)
        if len(self.files) < 2:
            return self.files[0] if self.files else self.given
        first, *others = (read_recording(path, reading.scene) for path in self.files)
        if any(other.data.shape != first.data.shape for other in others):
            raise InputError(f"The files of the channels of {self.files[0]} differ in their shape.")
        layers = [one.data[:, c] for one in (first, *others) for c in range(one.channels)]
        data = stacked(layers).transpose([1, 0, 2, 3, 4])
        return replace(first, data=data, colour=False, pyramid=(), channel_names=())


@dataclass(frozen=True)
class Listing:
    """The sections of one input by their numbers, and the file or folder that holds them."""

    name: str
    sections: dict[int, Section]
    path: Path | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def files(self) -> dict[str, Path]:
        """The sections' own files in a folder, by their paths within it."""
        paths = (path for section in self.sections.values() for path in section.files)
        return {path.relative_to(self.path or "").as_posix(): path for path in paths}


def list_sections(given: Any, reading: Reading, section_um: float, cells: bool = False) -> Listing:
    """Split an input into its sections. With `cells`, a folder gives cell files before images."""
    if is_table(given):
        return _by_column(as_segmentation(given, reading, None, "section"))
    if isinstance(given, Mapping | list | tuple) and len(given):
        numbered = given.items() if isinstance(given, Mapping) else enumerate(given)
        return Listing("the series", {int(n): Section(own) for n, own in sorted(numbered)})
    if not isinstance(given, str | PathLike):
        return _planes(_whole(given, reading), section_um)
    path = Path(given).absolute()
    with reading_file(path):
        if _is_one_table(path):
            return _by_column(as_segmentation(path, reading, None, "section"))
        if path.is_dir() and format_of(path).read is read_sections:
            files, notes = numbered_files(path, cells)
            sections = {n: Section(files=tuple(own)) for n, own in files.items()}
            return Listing(path.name, sections, path, notes)
    source = _whole(path, reading)
    if source.pixels is not None and source.pixels.scenes and reading.scene is None:
        scenes = range(len(source.pixels.scenes))
        return Listing(path.name, {n: Section(path, scene=n) for n in scenes}, path)
    return replace(_planes(source, section_um), path=path)


def _is_one_table(path: Path) -> bool:
    """Tell whether `path` is one table, or a maker's folder that holds one."""
    if path.is_dir() or path.suffix == ".xenium":
        return len(tables_in(path)) == 1
    return is_table_file(path) or is_anndata(path) or is_workbook(path)


def _by_column(found: Segmentation) -> Listing:
    """Split a table's cells by their section. Each gets back the id that the table gives it."""
    cells, sections = found.cells, {}
    if cells.parts is None:
        raise InputError(
            f"{cells.path or found.name} has no column named section. Add one with the number of "
            "each cell's section, or give a folder with a table for each section. If the cells "
            "are already aligned as one volume, leave out --section-um."
        )
    for number in np.unique(cells.parts).tolist():
        own = cells[cells.parts == number]
        columns = own.columns and own.columns.renamed(own.ids, own.own_ids)
        own = replace(own, ids=own.own_ids, parts=None, columns=columns)
        name = f"section {number} of {found.name}"
        sections[number] = Section(replace(found, cells=own, name=name, scenes=()))
    return Listing(found.name, sections, cells.path)


def _whole(given: Any, reading: Reading) -> Source:
    """Open one file or array. Labels stay pixels, so that no cell spans two sections."""
    listed = holds_points(given) or (isinstance(given, Path) and is_cell_file(given))
    if listed or isinstance(given, Image | Segmentation | Source):
        return Source.open(given, reading)
    recording = as_recording(given, "the stack of sections", reading.scene)
    return Source.of_image(with_given_depths(recording, reading), reading)


def _planes(source: Source, section_um: float) -> Listing:
    """Cut a stack of images or labels into sections along z."""
    pixels, name = source.pixels, source.name
    if not source.is_volume:
        return Listing(name, {0: Section(source.segmentation or pixels)})
    if pixels is None:
        raise InputError(
            f"{name} does not say which section each cell is in. Give a table with a column named "
            "section, a stack of labels, or a folder with a file for each section."
        )
    step_um = source.reading.spacing_over(pixels.spacing)[0] or section_um
    depth, each = pixels.data.shape[2], max(round(section_um / step_um), 1)
    if depth % each:
        raise InputError(
            f"{name} has {depth} planes {step_um:g} µm apart, which are no whole number of "
            f"sections of {section_um:g} µm. If each plane is a section, give --fixed-spacing "
            f"{section_um:g},y,x. Otherwise save each section as a file of its own in a folder."
        )
    sections, pixels = {}, replace(pixels, pyramid=(), unlabelled_stack=False)
    for number, first in enumerate(range(0, depth, each)):
        data = LazyArray.over(pixels.data)[:, :, first : first + each]
        sections[number] = Section(replace(pixels, data=data, name=f"section {number} of {name}"))
    note = f"{name} was read as {depth // each} sections of {each} planes each."
    return Listing(name, sections, notes=[note] * (each > 1))
