"""A folder of TIFF files as one stack, in the order of the numbers in their names.

The number that varies between the names gives the order, and need not be the last:
`192341_00007_CH1.tif` is section 7. Channels are sub-folders (`CH1`, `CH2`) or differ in their
names. Files that are named otherwise are left out, with a warning.

A missing section is named in a warning, and its neighbour stands in for it, so that depths stay
right. With over a quarter missing, the folder is refused. The pixel size is that of the first file
that states one; fMOST sections state none.
"""

import itertools
import re
from collections import defaultdict
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeAlias

from ....model import InputError, Recording
from ..axes import NAMED, UNCALIBRATED, arrange, listed
from ..folder_files import entries, holds_outputs
from ..tiff_pages import Page, all_pages, is_colour, open_tiff, paged_array
from .ome_sets import ome_set
from .scanimage import read_scanimage, recording_parts, scanimage_header
from .tiff import completed_spacing, read_tiff

#: One channel's files, by the number that orders them.
_Stack: TypeAlias = dict[Decimal, Path]

_NUMBER = re.compile(r"(\d+(?:\.\d+)?)")
_BEFORE_CHANNEL = re.compile(r"(?:(?<![a-z])(?:c|w)|ch|chan|channel)[ _-]?$", re.IGNORECASE)
#: With more of its sections missing than this, a folder is an unfinished copy.
_MAX_MISSING_SHARE = 0.25


def read_sections(folder: Path, scene: int | None) -> Recording:
    """Sections or frames, lazily. Channels are sub-folders, or told apart by their names.

    A missing section is named in the notes and replaced by its neighbour, which keeps depths right.
    """
    files = section_files(folder)
    if len(files) == 1:
        return _only_tiff(files[0], scene)
    if not files:
        raise InputError(
            f"{folder} holds no TIFF sections, and is no OME-Zarr, TeraFly, Bruker or Thorlabs "
            "folder. Give the image file, or the folder that holds the sections."
        )
    # The header of a whole OME-TIFF set says more than the names of its files do.
    found = ome_set(files[len(files) // 2])
    if found and 2 * len(found.tiffs) > len(files) and set(found.tiffs) <= set(files):
        recording = read_tiff(found.header, scene)
        others = [file.name for file in sorted(set(files) - set(found.tiffs))]
        notes = [f"Left out of {folder.name}, as no part of its OME-TIFF: {listed(others)}."]
        notes = [*recording.notes, *notes * bool(others)]
        return replace(recording, name=folder.absolute().name, path=folder, notes=tuple(notes))
    channels, notes = numbered_stacks(folder, files)
    files = [stack[number] for stack in channels for number in sorted(stack)]
    with open_tiff(files[0]) as tiff:
        like, header = tiff.pages.first, scanimage_header(tiff)
        batches = tiff.pages.is_multipage and tiff.pages[1].shape == like.shape
    if header and set(files) == set(recording_parts(files[0], header)):
        return read_scanimage(files[0], header, scene)
    if header and batches:
        raise InputError(
            f"{folder} holds several ScanImage recordings. Give a file of one of them."
        )
    if batches:
        stacks = [_joined(folder, stack) for stack in channels]
    else:
        stacks = [[Page(path) for path in paths] for paths in _filled(folder, channels, notes)]
    if len(stacks) > 1:
        examples = [str(stack[0].path.relative_to(folder.absolute())) for stack in stacks]
        notes.append(f"The channels of {folder.name}, from 0, start with {listed(examples)}.")
    data = paged_array(list(itertools.chain(*stacks)), [len(stacks), len(stacks[0])], like)
    samples = "S" if is_colour(like) else "C"
    holders = [stack[0].path.parent.name for stack in stacks]
    names = holders if len(set(holders)) == len(holders) > 1 else ()
    spacing = completed_spacing(UNCALIBRATED, files, like.shaped[2:4])
    return arrange([data], f"C?{samples}?YX{samples}", spacing, folder, notes, names)


def section_files(folder: Path) -> list[Path]:
    """The TIFF files of a folder, or else those of its sub-folders."""
    files = tiffs_in(folder)
    if len(files) > 1:
        return files
    channels = (
        sub for sub in entries(folder.absolute()) if sub.is_dir() and not holds_outputs(sub)
    )
    return [file for sub in channels for file in tiffs_in(sub)] or files


def _only_tiff(path: Path, scene: int | None) -> Recording:
    """The one TIFF of a folder, which may be just a preview of the recording beside it."""
    recording, size = read_tiff(path, scene), path.stat().st_size
    larger = [f.name for f in entries(path.parent) if f.is_file() and f.stat().st_size > size]
    note = f"Of {path.parent.name}, {path.name} was read, and not the larger {listed(larger)}."
    return replace(recording, notes=(*recording.notes, note)) if larger else recording


def tiffs_in(folder: Path) -> list[Path]:
    return [path for path in entries(folder.absolute()) if path.suffix.lower() in (".tif", ".tiff")]


def natural_order(text: str) -> list[Any]:
    """A sort key that puts 9 before 10."""
    return [Decimal(part) if i % 2 else part for i, part in enumerate(_NUMBER.split(text.lower()))]


def numbered_stacks(folder: Path, files: list[Path]) -> tuple[list[_Stack], list[str]]:
    """The numbered stack of each channel, and a note on the files that belong to none."""
    families: dict[tuple[Any, ...], dict[Path, list[Decimal]]] = defaultdict(dict)
    for path in files:
        parts = natural_order(path.stem)
        families[path.parent, *parts[::2]][path] = parts[1::2]
    largest = max(map(len, families.values()))
    if largest == 1 and len({path.parent for path in files}) < len(files):
        raise InputError(
            f"The files in {folder} ({listed([path.name for path in files])}) are not numbered "
            "as one series. Give one of them, or a folder that holds only the sections."
        )
    channels, strays = [], []
    for (_, *texts), family in families.items():
        if 2 * len(family) > largest:
            channels += _stacks(folder, texts, family)
        else:
            strays += [path.name for path in family]
    channels.sort(key=lambda stack: natural_order(str(stack[min(stack)].parent)))
    note = f"Left out of {folder.name}, as not named like its sections: {listed(strays)}."
    return channels, [note] if strays else []


def _stacks(folder: Path, texts: list[str], family: dict[Path, list[Decimal]]) -> list[_Stack]:
    """Split files whose names differ only in numbers by channel, and find the one that counts."""
    columns = list(zip(*family.values(), strict=True))
    varying = [i for i, column in enumerate(columns) if len(set(column)) > 1]
    by_channel = [i for i in varying if _BEFORE_CHANNEL.search(texts[i])][-1:]
    keys = [tuple(numbers[i] for i in by_channel) for numbers in family.values()]
    counters = [columns[i] for i in varying if i not in by_channel] or [(Decimal(0),) * len(keys)]
    counters = [c for c in counters if len(set(zip(keys, c, strict=True))) == len(keys)]
    if not counters:
        raise InputError(
            f"Several numbers vary in the names in {folder} ({listed([p.name for p in family])}), "
            "as in tiles or several recordings. Stitch them, give one file, or put one stack in a "
            "folder of its own."
        )
    # Beside the index there may be a stage position or a time stamp, which spans more.
    counter = min(counters, key=lambda column: max(column) - min(column))
    stacks: dict[tuple[Decimal, ...], _Stack] = defaultdict(dict)
    for path, key, number in zip(family, keys, counter, strict=True):
        stacks[key][number] = path
    return [stacks[key] for key in sorted(stacks)]


def _expected(folder: Path, channels: list[_Stack]) -> list[Decimal]:
    """Every number from the first to the last, in the steps that the files take."""
    numbers = sorted(set().union(*channels))
    steps = [b - a for a, b in itertools.pairwise(numbers)]
    step = min(steps, default=Decimal(1))
    count = int((numbers[-1] - numbers[0]) / step) + 1
    if any(gap % step for gap in steps):
        return numbers
    if min(map(len, channels)) < (1 - _MAX_MISSING_SHARE) * count:
        stack = min(channels, key=len)
        absent = (n for i in range(count) if (n := numbers[0] + i * step) not in stack)
        raise InputError(
            f"{folder} has only {len(stack)} of the sections {numbers[0]} to {numbers[-1]}; the "
            f"first that is missing is {_name_of(next(absent), stack)}. Copy them all, or "
            "number them in a row."
        )
    return [numbers[0] + i * step for i in range(count)]


def _name_of(number: Decimal, stack: _Stack) -> str:
    """The name that the file with `number` would have."""
    first, last = (_NUMBER.split(stack[n].name) for n in (min(stack), max(stack)))
    for i in range(1, len(first), 2):
        if Decimal(first[i]) == min(stack) and first[i] != last[i]:
            return "".join([*first[:i], str(number).zfill(len(first[i])), *first[i + 1 :]])
    return f"number {number}"


def _filled(folder: Path, channels: list[_Stack], notes: list[str]) -> list[list[Path]]:
    """Each channel's files, with the one before standing in for any that is missing."""
    expected = _expected(folder, channels)
    if len({b - a for a, b in itertools.pairwise(expected)}) > 1:
        notes.append(f"The sections of {folder.name} are numbered unevenly, but taken as even.")
    missing, filled = [], []
    for stack in channels:
        paths = [stack[min(stack)]]
        for number in expected:
            paths.append(stack.get(number, paths[-1]))
        filled.append(paths[1:])
        missing += [(number, stack) for number in expected if number not in stack]
    if missing:
        names = [_name_of(*one) if i < NAMED else "" for i, one in enumerate(missing)]
        notes.append(f"{folder.name} lacks {listed(names)}; a neighbour stands in for each.")
    return filled


def _joined(folder: Path, stack: _Stack) -> list[Page]:
    """The pages of a stack that was saved in batches."""
    pages = []
    for number in _expected(folder, [stack]):
        if number not in stack:
            raise InputError(f"{folder} lacks {_name_of(number, stack)}. Copy it there.")
        with open_tiff(stack[number]) as tiff:
            if tiff.is_ome or (tiff.imagej_metadata or {}).get("channels", 1) > 1:
                raise InputError(f"{folder} holds several whole stacks. Give one of its files.")
            pages += all_pages(tiff)
    return pages
