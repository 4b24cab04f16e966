"""Quick looks at an input of several planes or sections, one part at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...inputs.planes import Planes, open_source
from ...inputs.series import Series, open_fixed, open_series
from ...inputs.sources import Source
from ...io.arrays.lazy import LazyArray
from ...io.cells.cell_files import is_cell_file, read_cells
from ...io.cells.planes import recorded_planes
from ...io.images.formats import format_of
from ...io.images.formats.tiff_series import read_sections
from ...model import Array, Image, Progress, Reading, Recording, Segmentation
from ...model.parts import named_sections
from .preview import preview_side


@dataclass(frozen=True, eq=False)
class PartPreview:
    """An input or one of its parts, in its own µm, with its cells' (n, corners, 2) outlines."""

    image: Image
    outlines: Array
    #: What the whole input and this part are.
    about: str
    #: Such as "Plane 2". It is empty for an input without parts, whose `count` is 0.
    title: str = ""
    #: How many parts there are, and the place of this one among them.
    count: int = 0
    index: int = 0


def sample_part(path: Path, reading: Reading) -> Recording | Segmentation | None:
    """Read the one part that stands for all, where `path` cannot be read as one image or list.

    That is the middle section of a folder or table, or the first plane of Suite2p or an NWB file,
    whose `planes` then lists them all. Returns None for any other input.
    """
    if reading.section_um is not None:
        if not (is_cell_file(path) or format_of(path).read is read_sections):
            return None
        series = open_series(path, Reading("fixed"), reading.section_um)
        source = series.source(series.numbers[len(series.numbers) // 2])
        return source.pixels or source.segmentation
    if is_cell_file(path) and (numbers := recorded_planes(path)):
        return replace(read_cells(path, plane=numbers[0]), planes=numbers, scenes=())
    return None


def numbered_layers(stack: Recording, numbers: Sequence[int]) -> dict[int, Recording]:
    """Give each layer of a stack as the section that has its number."""
    data = LazyArray.over(stack.data)
    flat = replace(stack, spacing=(None, *stack.spacing[1:]), pyramid=())
    return {n: replace(flat, data=data[:, :, z : z + 1]) for z, n in enumerate(numbers)}


def preview_part(
    given: Any, cells: Any, reading: Reading, index: int | None, progress: Progress
) -> PartPreview | None:
    """Open an input as `register` does, and show its part at `index`, or else its middle one.

    Returns None for an input that has no parts.
    """
    whole = (open_fixed if reading.role == "fixed" else open_source)(given, reading, cells)
    if not isinstance(whole, Series | Planes):
        return None
    numbers = list(whole.numbers if isinstance(whole, Series) else whole.planes)
    index = len(numbers) // 2 if index is None else min(index, len(numbers) - 1)
    number = numbers[index]
    if isinstance(whole, Series):
        part = whole.source(number)
        if beside := whole.cell_listing and whole.cell_listing.sections.get(number):
            part = Source.open(part, reading, beside.content(reading))
        lost = set(range(numbers[0], numbers[-1])) - set(numbers)
        about = f"{len(numbers)} section{'s' * (len(numbers) > 1)}"
        about += f"; {named_sections(lost)} lost" if lost else ""
        title = f"Section {number}"
    else:
        part, depths = whole.planes[number], whole.depths_um
        about = f"{len(numbers)} planes, from {min(depths):g} to {max(depths):g} µm"
        title = f"Plane {number}"
    held = part.pixels or part.segmentation
    assert held is not None
    sizes = [size or 1.0 for size in reading.spacing_over(held.spacing)]
    voxel_um = tuple(sizes[-2 - part.is_volume :])
    image, outlines, own = preview_side(part, None, part.reading, voxel_um, (0, np.inf), progress)
    about = f"{about}. {title}: {own[:1].lower()}{own[1:]}".replace(": plane, ", ": ", 1)
    return PartPreview(image, outlines, about, title, len(numbers), index)
