"""A series of separately mounted sections, and the one side that they make once they are placed."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..io.arrays.lazy import Box, LazyArray
from ..io.cells.cell_arrays import cells_from_recording
from ..io.protection.fingerprints import fingerprint
from ..model import (
    Array,
    Cells,
    Image,
    InputError,
    InputFile,
    Part,
    Progress,
    Reading,
    Recording,
    Side,
)
from ..model.cells import part_id
from ..model.parts import joined_cells, named_sections
from .cell_sides import listed_side, redrawn
from .planes import open_source
from .prepare import channel_choices
from .section_sources import Listing, Section, list_sections
from .section_volume import covered_bounds, frame_grid, section_volume
from .sources import Source, SpacingSource

#: A lone section whose thickness is not given is taken to be as thick as most cryosections.
USUAL_SECTION_UM = 20.0
#: Numbers that span more than this are dates or stage positions, and do not count sections.
_MAX_SECTIONS = 10_000
#: The sections that were read last stay in memory, up to about this many pixels.
_HELD_PIXELS = 2**26


@dataclass(frozen=True, eq=False)
class Series:
    """An opened series. A section is read when it is asked for, and few are held in memory."""

    listing: Listing
    reading: Reading
    #: The distance between the middles of sections whose numbers differ by one, in µm.
    section_um: float
    #: The cells that go with the images.
    cell_listing: Listing | None = None
    #: The first warning of each kind, since most hold for every section alike.
    _warnings: dict[str, str] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return {name: own for name, own in vars(self).items() if name not in ("_held", "_model")}

    @property
    def name(self) -> str:
        return self.listing.name

    @property
    def numbers(self) -> tuple[int, ...]:
        """The sections that exist, ascending. A gap is a lost section."""
        return tuple(self.listing.sections)

    @property
    def spacing_source(self) -> SpacingSource:
        return self._model.spacing_source

    @property
    def paths(self) -> list[Path]:
        """The files and folders that it is read from."""
        listings = [one for one in (self.listing, self.cell_listing) if one]
        return [p for one in listings for p in (one.path, *one.files.values()) if p is not None]

    @property
    def cells_only(self) -> bool:
        return self._model.pixels is None

    @cached_property
    def channels(self) -> list[int | None]:
        """The channels that are worth trying. None stands for the only one."""
        pixels = self._model.pixels
        return [None] if pixels is None else channel_choices(pixels, self.reading)

    def in_channel(self, channel: int | None) -> "Series":
        """Return the series whose sides show another of `channels`, and not the first."""
        return replace(self, reading=replace(self.reading, channel=channel))

    def side(self, number: int, progress: Progress) -> Side:
        """Read one section in its own µm: a (y, x) plane, or a thin (z, y, x) stack.

        Its pixels are a lazy array, so the sides of a long series can all be kept. A section that
        is only cells has no picture, and may have as few as one cell. Where the pixel size is
        unknown, the same one is assumed for every section.
        """
        run, source = progress.fresh(), self.source(number)
        if source.pixels is None:
            assert source.segmentation is not None
            found, stated = source.segmentation, self._assumed or source.segmentation.spacing
            side = listed_side(found, source.reading, self.reading.spacing_over(stated), run)
            run.warnings += found.notes
            if side.cells is not None and side.grid.ndim == 3 and found.shape is None:
                # A list does not say where its stack ends, so that is centred on its cells.
                ends = side.grid.to_pixels(side.cells.centres)[:, 0]
                shape = max(round(ends.min() + ends.max()), 0) + 1, *side.grid.shape[1:]
                side = replace(side, grid=replace(side.grid, shape=shape))
        else:
            side = self._with_image(number, source, run)
        for warning in (*self._notes, *run.warnings):
            kind = re.sub(r"\d+", "", warning)
            progress.warn(self._warnings.setdefault(kind, warning))
        return self._with_files(side)

    def sides(self, progress: Progress) -> list[Side]:
        """Read the first section. Like a `Source`'s first side, it has all the input's files."""
        return [self.side(self.numbers[0], progress)]

    def source(self, number: int) -> Source:
        """Open one section, without the cells that were given beside it."""
        source, model = self._held(number), self._model
        for one, other in ((source, model), (model, source)):
            if one.pixels is None and other.pixels is not None:
                raise InputError(
                    f"{one.name} holds only cells, but {other.name} is an image. Give the sections "
                    "of a series all in one form, and cells beside images with --fixed-cells."
                )
            if one.spacing_source == SpacingSource.MISSING != other.spacing_source:
                raise InputError(
                    f"{one.name} states no pixel size, but {other.name} does. Give the size for "
                    "all sections with --fixed-spacing."
                )
        return source

    def _opened(self, number: int) -> Source:
        return Source.open(self.listing.sections[number].content(self.reading), self.reading)

    @cached_property
    def _model(self) -> Source:
        """The middle section, which stands for all."""
        return self._opened(self.numbers[len(self.numbers) // 2])

    @cached_property
    def _held(self) -> Callable[[int], Source]:
        pixels = self._model.pixels
        size = _HELD_PIXELS if pixels is None else math.prod(pixels.data.shape)
        return lru_cache(max(_HELD_PIXELS // size, 2))(self._opened)

    @cached_property
    def _assumed(self) -> tuple[float | None, ...] | None:
        """The (z, y, x) pixel size in µm that the middle section's cells suggest, if need be."""
        found = self._model.segmentation
        if found is None or self.spacing_source != SpacingSource.MISSING:
            return None
        side = listed_side(found, self._model.reading, (None,) * 3, Progress())
        return (None, *side.grid.spacing)[-3:]

    def _with_image(self, number: int, source: Source, progress: Progress) -> Side:
        given = self.cell_listing and self.cell_listing.sections.get(number)
        cells = given.content(self.reading) if given else None
        cells = cells_from_recording(cells) if isinstance(cells, Recording) else cells
        side = Source.open(source, self.reading, cells).side(self.channels[0], progress)
        if self.cell_listing and not given:
            side = replace(side, cells=Cells.at(np.empty((0, side.grid.ndim))))
        if self.spacing_source == SpacingSource.MISSING:
            # Each section's own cells would suggest another size.
            side = side.scaled(1 / side.grid.spacing[-1])
        image = side.searched
        data = LazyArray(partial(self._pixels, number), image.grid.shape, image.data.dtype)
        image = Image(data, image.spacing, image.origin, image.name)
        return replace(side, volume=image) if image.ndim == 3 else replace(side, image=image)

    def _pixels(self, number: int, box: Box) -> Array:
        source = replace(self._held(number), segmentation=None)
        return np.asarray(source.side(self.channels[0], Progress()).searched.data[box])

    def _with_files(self, side: Side) -> Side:
        """Give a section the paths and fingerprints of the whole series."""
        cells, path = side.cells, (self.cell_listing or self.listing).path
        if cells is not None:
            cells = replace(cells, labels=None, path=path or cells.path)
        return replace(side, path=self.listing.path or side.path, cells=cells, files=self._files)

    @cached_property
    def _files(self) -> dict[str, InputFile]:
        files = {}
        for kind, listing in (("source", self.listing), ("cells", self.cell_listing)):
            if listing and listing.path and listing.files:
                # The folder has no fingerprint, since it may come to hold other things too.
                files[kind] = InputFile(listing.path)
                for name, path in listing.files.items():
                    files[f"{kind}/{name}"] = InputFile(path, fingerprint(path))
        return files

    @cached_property
    def _notes(self) -> list[str]:
        notes = [*self.listing.notes, *(self.cell_listing.notes if self.cell_listing else ())]
        if len(self.numbers) > 2 and (step := math.gcd(*np.diff(self.numbers).tolist())) > 1:
            notes.append(
                f"The sections of {self.name} are numbered in steps of {step}, so they were taken "
                f"to be {step * self.section_um:g} µm apart. If they are not, change --section-um."
            )
        elif lost := set(range(self.numbers[0], self.numbers[-1])) - set(self.numbers):
            notes.append(
                f"{self.name} lacks {named_sections(lost)}, so the cells there are unknown."
            )
        if self.spacing_source == SpacingSource.MISSING:
            pixel_um = self._assumed[-1] if self.cells_only and self._assumed else 1.0
            notes.append(
                f"{self.name} states no pixel size; {pixel_um:g} µm was assumed. Give it with "
                "--fixed-spacing."
            )
        if self.cell_listing and (bare := set(self.numbers) - set(self.cell_listing.sections)):
            notes.append(f"{self.cell_listing.name} has no cells in {named_sections(bare)}.")
        return notes


def open_fixed(given: Any, reading: Reading, cells: Any = None) -> Source | Series:
    """Open the fixed side: as a series if the reading says so, and otherwise like `open_source`."""
    if reading.section_um is None:
        return open_source(given, reading, cells)
    return open_series(given, reading, reading.section_um, cells)


def open_series(
    given: Any, reading: Reading, section_um: float | None, cells: Any = None
) -> Series:
    """Open the sections of `given`, which lie `section_um` apart, and the `cells` beside them.

    Without `section_um`, `given` is one section, whose number is 0, and may be an opened `Source`.
    Raises `InputError` for an input that is no series.
    """
    if isinstance(given, Series):
        return given
    if section_um is None:
        source = Source.open(given, reading, cells)
        return Series(Listing(source.name, {0: Section(source)}), source.reading, USUAL_SECTION_UM)
    listing = list_sections(given, reading, section_um)
    first, last = min(listing.sections), max(listing.sections)
    if last - first > _MAX_SECTIONS:
        raise InputError(
            f"The numbers in {listing.name} run from {first} to {last}, so they do not count "
            "sections. Number the sections in the order of cutting, with a gap for a lost one."
        )
    beside = None if cells is None else _cells_beside(listing, cells, reading, section_um)
    series = Series(listing, reading, section_um, beside)
    if series.cells_only and beside:
        raise InputError(
            f"{listing.name} holds cells and no images, so --fixed-cells has nothing to go with. "
            "Give the images as FIXED, or drop the option."
        )
    return series


def _cells_beside(images: Listing, cells: Any, reading: Reading, section_um: float) -> Listing:
    found = list_sections(cells, reading, section_um, cells=True)
    if stray := set(found.sections) - set(images.sections):
        raise InputError(
            f"{found.name} has cells in {named_sections(stray)}, but {images.name} has only "
            f"{named_sections(set(images.sections))}. Give both the same numbers."
        )
    return found


def assembled(name: str, sections: Sequence[Side], parts: Sequence[Part]) -> Side:
    """Return the sections as one volume with cells, in the frame where their `parts` put them.

    `sections` are from `Series.side`, with their given or detected cells. Their images become a
    lazy volume, which is NaN wherever no placed section has data.
    """
    first, cells = sections[0], joined_cells(parts, [section.cells for section in sections])
    placed = [(part, own) for part, own in zip(parts, sections, strict=True) if part.found]
    if cells is not None:
        tables = [
            own.columns.renamed(own.ids, [part_id(part.number, name) for name in own.ids])
            for part, section in placed
            if (own := section.cells) and own.columns
        ]
        cells = replace(cells, columns=tables[0].joined(tables[1:]) if tables else None)
    if first.cells_only:
        assert cells is not None
        across, volume = cells.centres[:, 1:], None
        grid = frame_grid(parts, np.array([across.min(axis=0), across.max(axis=0)]), 1.0)
    else:
        images = {part.number: section.searched for part, section in placed}
        pixel_um = min(min(image.spacing[-2:]) for image in images.values())
        grid = frame_grid(parts, covered_bounds(parts, images), pixel_um)
        volume = section_volume(name, parts, images, grid)
    side = replace(first, name=name, grid=grid, image=None, volume=volume, cells=cells)
    side = replace(side, parts=tuple(parts))
    return redrawn(side) if side.cells_only else side
