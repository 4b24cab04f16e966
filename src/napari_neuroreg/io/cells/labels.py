"""Cells from a label image, a mask or a probability map, in a plane or in a volume.

It may be in any image format or `.npy`, and of any type of number. A cell's id is its label, and
the pixel size is the file's. As MOVING or FIXED, it is told from a picture by its content.

- The background is the value that surrounds the cells, such as 0, -1, 1, 65535 or NaN.
- Separate cells with one label are split. The largest keeps the id, and the others get `-2`, `-3`
  and so on. Far specks of a label are left out.
- If every plane has new labels, the sections are linked, with the ids `plane:label`.
- In a mask, with one value for all cells or a few classes, each connected part is a cell. Round
  cells that touch are parted at the neck, but those that touch along a broad side cannot be. A
  class that only outlines cells is left out. As MOVING or FIXED, a two-valued mask also serves as
  the picture.
- Probabilities, from 0 to 1, 100, 255 or 65535, are cut at one half and read as a mask. As MOVING
  or FIXED they are a picture.
- If each cell has a colour, that colour as one number is the id.
- An area far too large for a cell is left out. If there is little else, the image is refused.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import scipy

from ...geometry.outlines import Sections
from ...model import Array, InputError
from ...model.cells import Segmentation
from ..limits import MAX_PLANE_PIXELS, check_limit
from .label_values import (
    MIN_FILL,
    Pieces,
    backgrounds,
    connected,
    contact,
    numbered,
    probability_cut,
)
from .shapes import named, no_cells

#: What the values stand for is judged on this many planes of a volume.
_SAMPLE_PLANES = 5
#: The `contact` above which a plane is a picture: if its values are not compact, and if they are.
_STREWN = (0.2, 0.5)
#: So few values, each on many separate areas, are classes and not ids.
_MAX_CLASSES, _AREAS_PER_CLASS = 4, 3
#: Pieces of one label are one cell while the gap between them is under this share of a radius.
_GAP_RADII = 0.5
#: A segmenter may miss a cell in one plane.
_MAX_STEP = 2
#: A detached piece with less than this share of its label's largest is a speck, and no cell.
_SPECK = 0.15
#: No cell covers this share of an image and is also this many times the usual size.
_GIANT_SHARE, _GIANT_TIMES = 0.05, 25
#: Where there are too few areas to tell the usual size, a cell has at most this many pixels.
_USUAL_PIXELS = 80


@dataclass(frozen=True, eq=False)
class _Found:
    """The sections of an image's labels, and for each its value and its box."""

    sections: Sections
    values: Array
    boxes: Array

    def __getitem__(self, rows: Array) -> "_Found":
        sections = Sections(*(getattr(self.sections, c.name)[rows] for c in fields(Sections)))
        return _Found(sections, self.values[rows], self.boxes[rows])


def cells_from_labels(labels: Any, name: str) -> Segmentation:
    """Cells from a 2D or 3D label image, which may be lazy: it is read a plane at a time.

    The ids are the label values. A mask is split into cells, as is a label that marks several,
    and a stack that was labelled plane by plane is linked.
    """
    shape = tuple(labels.shape)
    if len(shape) > 2 and 1 in (shape[0], shape[-1]):
        return cells_from_labels(labels[0] if shape[0] == 1 else labels[..., 0], name)
    if len(shape) not in (2, 3) or labels.dtype.kind not in "buif":
        raise InputError(
            f"{name} has the shape {shape}; labels are numbers in (y, x) or (z, y, x)."
        )
    check_limit(name, shape[-2] * shape[-1], MAX_PLANE_PIXELS, "pixels in a plane", "Crop it.")
    if 0 in shape:
        raise no_cells(name)
    stack = len(shape) == 3
    count = shape[0] if stack else 1
    read, background, notes = _reader(
        lambda z: np.asarray(labels[z] if stack else labels), count, name
    )
    found, background = _all_sections(read, count, background, name, notes)
    mask = found is None
    if found is None:
        found = _mask_sections(read, count, background, name)
        notes.append(f"{name} is a mask without ids; each round part of it was taken as a cell.")
    found = _without_giants(found, shape[-2] * shape[-1], name, notes)
    names = [f"{value:.9g}" if value % 1 else str(int(value)) for value in found.values.tolist()]
    bodies = None if mask else _bodies(found)
    if stack and (bodies is None or not _continuous(found, bodies)):
        names = [f"{z}:{value}" for z, value in zip(found.sections.planes, names, strict=True)]
        notes.append(f"{name} was linked from plane to plane; a cell's id is its plane:label.")
        cells = found.sections.cells(names, found.sections.linked())
    elif bodies is None:
        cells = found.sections.cells(names)
    else:
        kept, owners, names = _named_bodies(found, bodies, names, name, notes)
        cells = found[kept].sections.cells(names, owners)
        if not stack:
            cells = replace(cells, centres=cells.centres[:, 1:])
        # Exports look a cell up by its id, which needs each value to be one cell's own.
        if not notes and (found.values % 1 == 0).all() and (found.values > 0).all():
            cells = replace(cells, labels=labels)
    return replace(named(cells, name, notes), shape=shape, layers=labels if stack else None)


def _reader(
    plane: Callable[[int], Array], count: int, name: str
) -> tuple[Callable[[int], Array], list[float], list[str]]:
    """How to read each plane as labels, their background, and notes on both."""
    samples = [
        plane(z) for z in np.unique(np.linspace(0, count - 1, _SAMPLE_PLANES + 2).astype(int))
    ]
    background = backgrounds(samples)
    if any(_is_strewn(sample, background) for sample in samples):
        cut = probability_cut(samples)
        if cut is None:
            raise InputError(
                f"{name} is no label image: its values do not each mark one cell. Give a "
                "segmentation, or leave it out to use the built-in detector."
            )
        note = f"{name} was taken as a map of probabilities, and cut at {cut:g}."
        return lambda z: plane(z) > cut, backgrounds([sample > cut for sample in samples]), [note]
    others = ", ".join(f"{value:g}" for value in background if value)
    return plane, background, [f"The value {others} in {name} is its background."] * bool(others)


def _is_strewn(plane: Array, background: list[float]) -> bool:
    """Whether the values run along rims or are scattered, as the grey levels of a picture do."""
    numbers, values = numbered(plane, background)
    if len(values) <= _MAX_CLASSES:
        return False
    by_value = Pieces.numbered(numbers)
    compact = np.average(by_value.fills, weights=np.sqrt(by_value.sizes)) >= MIN_FILL
    return contact(numbers) > _STREWN[bool(compact)]


def _all_sections(
    read: Callable[[int], Array], count: int, background: list[float], name: str, notes: list[str]
) -> tuple[_Found | None, list[float]]:
    """Each label's sections; None for a mask. And the background, with any class of outlines."""
    parts, hollow, areas = [], Counter[float](), Counter[float]()
    for z in range(count):
        numbers, values = numbered(read(z), background)
        if not len(values):
            continue
        parted = connected(numbers)
        pieces = Pieces.numbered(parted)
        own = values[pieces.values(numbers) - 1]
        part = _Found(Sections.of_pixels(pieces.pixels, pieces.sizes, z), own, pieces.boxes)
        if len(values) <= _MAX_CLASSES:
            middles = numbers[*np.rint(part.sections.centres).astype(int).T]
            hollow.update(own[middles != pieces.values(numbers)].tolist())
            areas |= Counter(own.tolist())
        if len(own) > len(values) > 1 and (bodies := _bodies(part)).max() + 1 < len(own):
            pieces = Pieces.numbered(np.r_[0, bodies + 1][parted])
            sections = Sections.of_pixels(pieces.pixels, pieces.sizes, z)
            part = _Found(sections, values[pieces.values(numbers) - 1], pieces.boxes)
        parts.append(part)
    if not parts:
        raise no_cells(name)
    found = _joined(parts)
    classes = np.unique(found.values).tolist()
    many = len(classes) <= _MAX_CLASSES and areas.total() >= _AREAS_PER_CLASS * len(classes)
    if len(classes) > 1 and not many:
        return found, background
    rims = [value for value in classes if hollow[value] > areas[value] / 2]
    if rims and len(rims) < len(classes):
        notes.append(f"The value {rims[0]:g} in {name} outlines its cells, and was left out.")
        return None, [*background, *rims]
    return None, background


def _mask_sections(
    read: Callable[[int], Array], count: int, background: list[float], name: str
) -> _Found:
    parts = []
    for z in range(count):
        numbers = numbered(read(z), background)[0]
        if numbers.any():
            pieces = Pieces.numbered(_split_at_necks(connected(numbers)))
            sections = Sections.of_pixels(pieces.pixels, pieces.sizes, z)
            parts.append(_Found(sections, np.arange(len(pieces.sizes)) + 1, pieces.boxes))
    return _joined(parts)


def _joined(parts: list[_Found]) -> _Found:
    values, boxes = ([getattr(part, name) for part in parts] for name in ("values", "boxes"))
    sections = Sections.joined([part.sections for part in parts])
    return _Found(sections, np.concatenate(values), np.concatenate(boxes))


def _split_at_necks(areas: Array) -> Array:
    """Areas that are several round cells in contact, parted where they are narrowest."""
    from skimage.morphology import h_maxima
    from skimage.segmentation import watershed

    sizes, last = np.bincount(areas.ravel())[1:], int(areas.max())
    usual = np.median(sizes[sizes >= _SPECK * np.median(sizes)])
    boxes = scipy.ndimage.find_objects(areas)
    for number in np.flatnonzero((sizes > 1.3 * usual) & (sizes < _GIANT_TIMES * usual)) + 1:
        own = np.pad(areas[boxes[number - 1]] == number, 1)
        depth = scipy.ndimage.distance_transform_edt(scipy.ndimage.binary_fill_holes(own))
        peaks = h_maxima(depth, max(0.15 * depth.max(), 0.6)) & (depth > depth.max() / 2)
        seeds, count = scipy.ndimage.label(scipy.ndimage.binary_dilation(peaks))
        if count > 1:
            parts = (watershed(-depth, seeds, mask=depth > 0) * own)[1:-1, 1:-1]
            areas[boxes[number - 1]][parts > 1] = last + parts[parts > 1] - 1
            last += count - 1
    return areas


def _without_giants(found: _Found, plane_pixels: int, name: str, notes: list[str]) -> _Found:
    areas = found.sections.areas
    large = areas > _GIANT_SHARE * plane_pixels
    usual = np.median(areas) if large.mean() < 0.5 or len(set(found.values)) > 4 else _USUAL_PIXELS
    giant = large & (areas > _GIANT_TIMES * usual)
    if not giant.any():
        return found
    if areas[~giant].sum() < 0.01 * areas[giant].sum():
        raise InputError(
            f"{name} marks large regions, and not single cells. Give a segmentation of the cells, "
            "or leave it out to use the built-in detector."
        )
    notes.append(
        f"{name} has {giant.sum()} areas that are far too large for cells; they are left out."
    )
    return found[~giant]


def _bodies(found: _Found) -> Array:
    """A number from 0 for each section, shared by those of one label that nearly touch."""
    order = np.lexsort((found.sections.planes, found.values))
    values, planes, boxes = found.values[order], found.sections.planes[order], found.boxes[order]
    reach = 1 + np.maximum(_GAP_RADII * found.sections.radii[order], 1)
    links, first = [np.empty((2, 0), int)], np.arange(len(order))
    for step in range(1, len(order)):
        first = first[first + step < len(order)]
        same = values[first] == values[first + step]
        first = first[same & (planes[first + step] - planes[first] <= _MAX_STEP)]
        if not len(first):
            break
        second = first + step
        gaps = np.maximum(boxes[first, 0] - boxes[second, 1], boxes[second, 0] - boxes[first, 1])
        near = gaps.max(axis=1) <= np.maximum(reach[first], reach[second])
        links.append(order[np.stack([first[near], second[near]])])
    ends = np.concatenate(links, axis=1)
    graph = scipy.sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(order),) * 2)
    return np.asarray(scipy.sparse.csgraph.connected_components(graph, directed=False)[1])


def _continuous(found: _Found, bodies: Array) -> bool:
    """Whether a label mostly stays in its place from one plane to the next."""
    values, counts = np.unique(found.values, return_counts=True)
    repeated = np.isin(found.values, values[counts > 1])
    return not repeated.any() or bool(np.mean(np.bincount(bodies)[bodies][repeated] > 1) > 0.5)


def _named_bodies(
    found: _Found, bodies: Array, names: list[str], name: str, notes: list[str]
) -> tuple[Array, Array, list[str]]:
    """The rows of the sections that are of cells, and for each the cell's number and its id."""
    sizes = np.bincount(bodies, found.sections.areas)
    first = np.unique(bodies, return_index=True)[1]
    order = np.lexsort((-sizes, found.values[first]))
    _, starts, counts = np.unique(found.values[first][order], return_index=True, return_counts=True)
    largest = np.repeat(starts, counts)
    cell = sizes[order] >= _SPECK * sizes[order][largest]
    ranks = (np.arange(len(order)) - largest)[cell]
    order = order[cell]
    ids = [
        names[at] + f"-{rank + 1}" * bool(rank)
        for at, rank in zip(first[order], ranks, strict=True)
    ]
    if ranks.any():
        notes.append(
            f"{name} uses {np.count_nonzero(ranks == 1)} labels for more than one cell. They were "
            f"split, and the smaller cells got ids such as {ids[ranks.argmax()]}."
        )
    if specks := np.count_nonzero(~cell):
        notes.append(f"{name} has {specks} specks far from their label's cell; they are left out.")
    owners = np.full(len(sizes), -1)
    owners[order] = np.arange(len(order))
    kept = np.argsort(owners[bodies], kind="stable")[np.count_nonzero(owners[bodies] < 0) :]
    return kept, owners[bodies][kept], [ids[owner] for owner in owners[bodies][kept]]
