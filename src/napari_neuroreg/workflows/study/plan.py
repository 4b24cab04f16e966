"""From a list of days and rounds to the linked study: choosing the pairs, and registering them.

The list has a row for each dataset, and its paths start from its own folder. A row that starts with
`#` is skipped. The columns are:

- `kind`, which is `day`, `stack` or `round`, and `image`, which is an image, movie, volume, Suite2p
  folder or cell file. Only these two are required.
- `name`, by which the tables call the dataset. The default is the file's name.
- `cells`, `spacing`, `channel` and `scene`, as the options of `register`.
- `depths` or `moving_depths`, for a day of several planes whose steps are uneven. With those, or
  with a z step in `spacing` or in the file, all its planes are one dataset.
- `section_um`, for a round that is a series of sections. It is always the fixed dataset.
- `region_um`, the part of a large slide or volume to search. Such a dataset is always the fixed
  one, so two of them are not registered to each other.
- `plane`, `projection`, `frames` and `motion_correction` for a day's movie, which is reduced to one
  picture in `summaries/`.
- `method`, `transform`, `model`, `device`, `search_axis` and `max_tilt_deg` for the pairs in which
  this dataset is the moving one. That is the earlier of the two, or the plane if the other is a
  volume.

Each dataset is registered to the next two of its kind, and to the first of the next kind. The last
of each kind is also registered to the second of the next kind. The pairs thus form loops, in which
they check one another. If some datasets are still not connected, a few more pairs are tried between
the groups. The pairs are listed in `pairs.csv`, and run as a batch in the folder `pairs`. A pair
that is graded doubtful is left out. If a dataset matches no other, the largest group is linked.
"""

import difflib
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...inputs.planes import Planes, as_planes, open_source
from ...inputs.section_sources import list_sections
from ...inputs.sources import Source
from ...io.images.ome_tiff import write_recording
from ...io.protection.fingerprints import fingerprint
from ...io.protection.gate import Gate
from ...io.tables.tables import Table, read_table, without_commented_rows, write_table
from ...model import ROLES, InputError, Progress, Reading, Recording, Role
from ...model.side import joined_fingerprint
from ...result.apply.plane_warps import stored_image
from ..batch.batch import run_batch
from ..batch.fingerprints import digest
from ..batch.sites import settings_of_row
from ..batch.state import SiteResult
from .datasets import name_key
from .folder import PAIRS_FOLDER, claim, is_written, link_into
from .linked import Linked
from .pairs import Omissions, left_out_note, objection

_PAIRS_FILE, _SUMMARIES_FOLDER = "pairs.csv", "summaries"
KINDS = ("day", "stack", "round")
#: Options of a dataset, which `register` has for each side.
_SIDED = ("spacing", "channel", "scene", "depths")
#: Options that only the fixed side of a pair can have.
_OF_FIXED = ("region_um", "section_um")
#: Options that say how a day's movie becomes one picture.
_OF_MOVIES = {"plane": "moving_plane"} | {
    n: n for n in ("projection", "frames", "motion_correction")
}
#: Options of the pairs in which a dataset is the moving side.
_OF_PAIRS = ("method", "transform", "model", "device", "search_axis", "max_tilt_deg")
COLUMNS = (
    "name",
    "kind",
    "image",
    "cells",
    *_SIDED,
    "moving_depths",
    *_OF_FIXED,
    *_OF_MOVIES,
    *_OF_PAIRS,
)
#: Each day or round is registered to so many after it, which closes loops that check each other.
_AHEAD = 2


@dataclass(frozen=True, eq=False)
class Entry:
    """A row of the list."""

    name: str
    kind: str
    image: Path
    cells: Path | None
    #: The text of its options, by column, with decimal points.
    options: dict[str, str]
    is_volume: bool

    def columns(self, role: Role) -> dict[str, object]:
        """The cells that it fills as one side of a row in a batch's table."""
        own: dict[str, object] = {role: self.image, f"{role}_cells": self.cells}
        own |= {f"{role}_{name}": self.options.get(name) for name in _SIDED}
        if role == "moving":
            own |= {name: self.options.get(name) for name in _OF_PAIRS}
            # Otherwise a stack that does not state its z step would be read as a movie.
            own["method"] = "rotation-set" if self.is_volume else own["method"]
        else:
            own |= {name: self.options.get(name) for name in _OF_FIXED}
        return own

    @property
    def stays_fixed(self) -> bool:
        return any(name in self.options for name in _OF_FIXED)


def link_list(
    path: Path,
    folder: Path,
    progress: Progress,
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    on_pair: Callable[[SiteResult], None] = lambda result: None,
) -> tuple[Linked, Omissions]:
    """Register the pairs that are left, and link. Also returns what the study does without.

    Raises `InputError` for a fault in the list, before any pair is registered.
    """
    folder, table = folder.absolute(), without_commented_rows(read_table(path, "kind", "image"))
    for note in table.notes:
        progress.warn(note)
    files = [
        table.file(c) for name in ("image", "cells") if name in table for c in table.text(name) if c
    ]
    gate = Gate([path, *files], overwrite)
    claim(folder, [path, *files], overwrite)
    with progress.step("read the list"):
        entries = _entries(table, folder, gate, progress)
    marks = _fingerprints(table, entries)

    def run(pairs: list[tuple[Entry, Entry]]) -> tuple[list[SiteResult], dict[Entry, int]]:
        """The outcome of each pair, and the connected group that each dataset is then in."""
        named = {_site_name(*pair): pair for pair in pairs}
        _write_pairs(folder, named, gate, progress)
        places = folder / _PAIRS_FILE, folder / PAIRS_FOLDER
        found = {
            s.name: s for s in run_batch(*places, progress, scheduler, workers, on_pair, overwrite)
        }
        joined = [pair for name, pair in named.items() if not objection(found[name])]
        return [found[name] for name in named], _groups(entries, joined)

    pairs = choose_pairs(entries) or _bridges(entries, [], _groups(entries, []))
    if not pairs:
        raise InputError(
            f"Every pair of {path.name} has region_um or section_um on its moving side. Remove one."
        )
    sites, group = run(pairs)
    if bridges := _bridges(entries, pairs, group):
        pairs += bridges
        sites, group = run(pairs)
    unused = [site for site in sites if objection(site)]
    advice = (
        f"Check the list's spacing and channel, and see {folder / PAIRS_FOLDER / 'index.html'}. "
        "Or open a pair, in napari's Study dock or with "
        f"`neuroreg view {folder / PAIRS_FOLDER}`, place it by hand, and link again."
    )
    if len(set(group.values())) == len(entries):
        raise InputError(
            f"No two datasets of {path.name} could be registered. The first pair, {sites[0].name}, "
            f"says: {objection(sites[0])} {advice}"
        )
    largest = np.bincount(list(group.values())).argmax()
    results = [
        site.folder
        for site, (first, _) in zip(sites, pairs, strict=True)
        if not objection(site) and group[first] == largest
    ]
    left_out = [entry.name for entry in entries if group[entry] != largest]
    note = (
        f"No registration connects {', '.join(left_out)} to the other datasets, so the tables do "
        f"without. {advice}"
    )
    notes = list(map(left_out_note, unused))
    notes += [note] if left_out else []
    study = link_into(results, folder, marks, overwrite, progress, notes)
    return study, Omissions(unused, left_out)


def choose_pairs(entries: list[Entry]) -> list[tuple[Entry, Entry]]:
    """The pairs to register, the earlier entry first. `entries` are in the order of `KINDS`."""
    kinds = [own for kind in KINDS if (own := [e for e in entries if e.kind == kind])]
    pairs = []
    for own, later in zip(kinds, [*kinds[1:], []], strict=True):
        pairs += [(a, b) for index, a in enumerate(own) for b in own[index + 1 :][:_AHEAD]]
        pairs += [(entry, other) for entry in own for other in later[:1]]
        pairs += [(own[-1], other) for other in later[1:2]]
    return list(filter(_can_be_registered, pairs))


def _moving_first(pair: tuple[Entry, Entry]) -> list[Entry]:
    """A plane is found in a volume, and a whole field in a region, never the other way round."""
    return sorted(
        pair, key=lambda entry: ("section_um" in entry.options, entry.is_volume, entry.stays_fixed)
    )


def _can_be_registered(pair: tuple[Entry, Entry]) -> bool:
    return not _moving_first(pair)[0].stays_fixed


def _bridges(
    entries: list[Entry], tried: list[tuple[Entry, Entry]], group: dict[Entry, int]
) -> list[tuple[Entry, Entry]]:
    """Further pairs that would connect the groups: the nearest in the list, one for each entry."""
    pairs = filter(_can_be_registered, itertools.combinations(entries, 2))
    untried = [(a, b) for a, b in pairs if group[a] != group[b] and (a, b) not in tried]
    untried.sort(key=lambda pair: entries.index(pair[1]) - entries.index(pair[0]))
    return untried[: len(entries)]


def _entries(table: Table, folder: Path, gate: Gate, progress: Progress) -> list[Entry]:
    if len(table) < 2:
        raise InputError(f"{table.path} lists fewer than two datasets. Add a row for each.")
    used = {table.index(name) for name in COLUMNS if name in table}
    for index, name in enumerate(table.header):
        if name and index not in used:
            near = difflib.get_close_matches(name.lower(), COLUMNS, 1, 0.75)
            hint = f" Did you mean {near[0]}?" if near else ""
            progress.warn(f"The column {name!r} of {table.path.name} is not used.{hint}")
    columns = {name: table.text(name) for name in COLUMNS if name in table}
    entries: list[Entry] = []
    for index in progress.each(range(len(table))):
        row = {name: cells[index] for name, cells in columns.items() if cells[index]}
        try:
            if row.get("name", "").casefold() in (entry.name.casefold() for entry in entries):
                raise InputError(f"a second dataset is called {row['name']!r}. Rename it.")
            entry = _entry(table, row, folder, gate, progress)
        except InputError as error:
            raise table.error(index, str(error)) from error
        if entry.name.casefold() in (other.name.casefold() for other in entries):
            entry = replace(entry, name=f"{row['image']} ({index + 1})")
        entries.append(entry)
    return sorted(entries, key=lambda entry: KINDS.index(entry.kind))


def _entry(
    table: Table, row: dict[str, str], folder: Path, gate: Gate, progress: Progress
) -> Entry:
    kind = row.get("kind", "").lower()
    if kind not in KINDS:
        raise InputError(f"kind is {row.get('kind', '')!r}; it must be day, stack or round.")
    if "image" not in row:
        raise InputError("the image column is empty. Give an image, or a cell file alone.")
    image, cells = table.file(row["image"]), table.file(row["cells"]) if "cells" in row else None
    role: Role = "moving" if kind == "day" else "fixed"
    fields = {name: f"{role}_{name}" for name in _SIDED} | _OF_MOVIES
    fields |= {name: name for name in (*_OF_PAIRS, *_OF_FIXED)}
    row = {"depths" if name == "moving_depths" else name: text for name, text in row.items()}
    settings = settings_of_row(table, {fields[n]: text for n, text in row.items() if n in fields})
    for path in (image, cells):
        if path is not None and not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
    if kind != "day" and (given := [name for name in _OF_MOVIES if name in row]):
        raise InputError(f"{given[0]} is for the movie of a day. Leave it empty for a {kind}.")
    named = (*_SIDED, *_OF_PAIRS, "section_um")
    options = {n: _text(getattr(settings, fields[n])) for n in named if n in row}
    options |= {"region_um": row["region_um"]} if "region_um" in row else {}
    name = row.get("name", image.name)
    if settings.section_um is not None:
        return Entry(name, kind, image, cells, options, True)
    source = _opened(image, settings.reading(role))
    if isinstance(source, Planes):
        # With its depths, it is read as the same planes on either side of a pair.
        options["depths"] = _text(source.depths_um)
    entry = Entry(name, kind, image, cells, options, source.is_volume)
    frames, _, layers = (1, 1, 1) if source.pixels is None else source.pixels.data.shape[:3]
    movie = frames > 1 if "depths" in options else frames * layers > 1 and not source.is_volume
    if kind == "day" and movie:
        return _summarised(entry, source, folder / _SUMMARIES_FOLDER, gate, progress)
    if "plane" in row and source.pixels is None:
        raise InputError(f"plane picks from a movie, and {image.name} holds only cells.")
    return entry


def _opened(image: Path, reading: Reading) -> Source:
    """Open a dataset. A volume that would be several planes as the moving side is always so."""
    source = open_source(image, reading)
    if isinstance(source, Planes) or reading.role == "moving" or reading.region_um:
        return source
    as_stack = replace(source, reading=replace(reading, stack="depth"))
    return as_planes(image, as_stack) or source


def _text(value: object) -> str:
    return " x ".join(map(str, value)) if isinstance(value, tuple) else str(value)


def _summarised(
    entry: Entry, source: Source, folder: Path, gate: Gate, progress: Progress
) -> Entry:
    """A day with its movie reduced to a picture of each plane, to be either side of a pair."""
    how = {
        k: v for k, v in vars(source.reading).items() if k not in ("spacing", "region_um", "depths")
    }
    path = folder / digest(fingerprint(entry.image), how)[:12] / f"{entry.image.stem}.ome.tif"
    if not path.exists():
        channels = [stored_image(side, side.searched).data for side in source.sides(progress)]
        data = np.reshape(channels, (1, len(channels), -1, *channels[0].shape[-2:]))
        spacing = (None, *source.recording.spacing[1:])
        summary = Recording(data, spacing, entry.name)
        with gate.replacing(path.parent, [path.name], is_written, progress.warn) as new:
            write_recording(new.staging / path.name, summary)
    options = {n: text for n, text in entry.options.items() if n not in ("channel", "scene")}
    return replace(entry, image=path, options=options)


def _fingerprints(table: Table, entries: list[Entry]) -> dict[str, str]:
    """The name of each dataset, by the fingerprint of its file and its scene."""
    marks: dict[str, str] = {}
    for entry in entries:
        mark = name_key(_fingerprint(entry), int(entry.options.get("scene", 0)))
        if marks.setdefault(mark, entry.name) != entry.name:
            raise InputError(
                f"{table.path} lists the same image twice, as {marks[mark]} and {entry.name}. "
                "Delete one of the two rows."
            )
    return marks


def _fingerprint(entry: Entry) -> str | None:
    """The fingerprint that a result will have for the entry's image."""
    if "section_um" in entry.options and entry.image.is_dir():
        listing = list_sections(entry.image, Reading("fixed"), float(entry.options["section_um"]))
        if listing.files:
            return joined_fingerprint(
                [fingerprint(path) for _, path in sorted(listing.files.items())]
            )
    return fingerprint(entry.image)


def _site_name(first: Entry, second: Entry) -> str:
    return f"{first.name}-to-{second.name}"


def _write_pairs(
    folder: Path, pairs: dict[str, tuple[Entry, Entry]], gate: Gate, progress: Progress
) -> None:
    rows = []
    for name, pair in pairs.items():
        sides = zip(_moving_first(pair), ROLES, strict=True)
        rows.append(
            {"site": name} | {k: v for e, role in sides for k, v in e.columns(role).items()}
        )
    header = [name for name in rows[0] if any(row[name] is not None for row in rows)]
    with gate.replacing(folder, [_PAIRS_FILE], is_written, progress.warn) as new:
        write_table(new.staging / _PAIRS_FILE, header, ([row[n] for n in header] for row in rows))


def _groups(entries: list[Entry], pairs: list[tuple[Entry, Entry]]) -> dict[Entry, int]:
    """Which of the connected groups each dataset is in."""
    joined = np.zeros((len(entries),) * 2, bool)
    for first, second in pairs:
        joined[entries.index(first), entries.index(second)] = True
    return dict(zip(entries, connected_components(joined, directed=False)[1].tolist(), strict=True))
