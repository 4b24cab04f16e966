"""The arbors of a registration's matched cells, named by their in-vivo ids."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..inputs.sources import Source
from ..io.protection.fingerprints import fingerprint, same_content
from ..io.protection.gate import Gate, starts_with, written
from ..io.tables.tables import read_table, write_table
from ..model import Array, Image, InputError, Progress
from ..model.identities import SURE
from ..model.progress import ProgressLike
from ..result.core.provenance import input_paths, require_unchanged, require_unchanged_if_input
from ..result.registration import Registration
from .arbor import Arbor
from .swc import is_our_swc, write_swc

if TYPE_CHECKING:
    from ..model.identities import Identities
    from .methods.tracer import Tracer

TABLE_FILE = "arbors.csv"
_COLUMNS = ("id", "file", "length_um", "branch_points", "fixed_id", "probability", "notes")
#: What some file system refuses or drops. Windows also keeps some names for devices.
_UNSAFE = re.compile(
    r'[<>:"/\\|?*\x00-\x1f\x7f\ud800-\udfff]|^[. ]|[. ]\Z|^\Z'
    r"|^(con|prn|aux|nul|(com|lpt).) *(\.|\Z)",
    re.IGNORECASE,
)
#: At four bytes a letter, this leaves a name well within the 255 bytes that are allowed.
_LONGEST_NAME = 50
#: Another cell's centre this close to a start point is that very cell.
_SAME_CELL_UM = 4.0


@dataclass(frozen=True, eq=False)
class Start:
    """Where one arbor is traced from, and what it is called."""

    #: The in-vivo id of a matched cell, or any other name.
    id: str
    file_name: str
    point: Array  #: (3,) µm in the volume
    fixed_id: str | None = None
    #: That the ex-vivo cell is the in-vivo one.
    probability: float = np.nan


@dataclass(frozen=True, eq=False)
class Traced:
    """What came of one start: an arbor, or else the reason among the notes."""

    start: Start
    arbor: Arbor | None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class TracedCells:
    folder: Path
    cells: tuple[Traced, ...]

    @property
    def count(self) -> int:
        """How many of `cells` have an arbor."""
        return sum(cell.arbor is not None for cell in self.cells)

    @property
    def summary(self) -> str:
        return (
            f"Traced {self.count} of {len(self.cells)} matched cells into {self.folder}. "
            f"{TABLE_FILE} lists them."
        )


def trace_matched(
    registration: Registration,
    folder: str | Path,
    progress: ProgressLike = None,
    *,
    ids: Iterable[str] | None = None,
    volume: Any = None,
    channel: int | None = None,
    reach_um: float | None = None,
    overwrite: bool = False,
    **tracer_options: Any,
) -> TracedCells:
    """Write an SWC file, in the fixed volume's µm, for each matched cell, and a table of them.

    A cell that cannot be traced gets a warning and a row in the table. A tracing that has been
    edited since an earlier run wrote it is kept in `earlier-N`.

    Parameters
    ----------
    registration : Registration
        With a fixed volume, and cells.
    folder : path
        It is made if need be.
    progress : Progress or function, optional
        Hears of each step, and collects the warnings.
    ids : iterable of str, optional
        Only these in-vivo cells.
    volume : path, array or Image, optional
        The fixed volume, if it has moved or the side was only cells.
    channel : int, optional
        From 0. By default it is the one that was matched.
    reach_um : float, optional
        How far from its soma an arbor is followed; by default 2000 µm.
    overwrite : bool
        Replace edited tracings, and files that NeuroReg did not write; never an input.
    **tracer_options
        `model` and `device`, as for `trace`.

    Returns
    -------
    TracedCells
        Its `cells` have each `arbor` and its `notes`, and its `summary` is a sentence.

    Raises
    ------
    InputError
        If there is nothing to trace, the volume has changed since it was registered, or a file
        would be lost.
    """
    folder, progress = Path(folder), Progress.of(progress)
    if not registration.kind.has_cells:
        raise InputError("This result registers whole brains, which show no cells to trace.")
    image = fixed_volume(registration, volume, channel, progress)
    identities = registration.require_cells()
    starts = _chosen(matched_starts(identities), identities, ids)
    given = Path(volume) if isinstance(volume, str | PathLike) else None
    gate = Gate([*input_paths(registration), given], overwrite)
    gate.claim(folder, [TABLE_FILE, *(start.file_name for start in starts)], is_traced_file)
    from .methods.tracer import Tracer

    tracer, done = Tracer(image, **tracer_options), []
    try:
        for cell in trace_each(tracer, starts, identities.fixed.centres, progress, reach_um):
            if cell.arbor is not None:
                name = cell.start.file_name
                with gate.replacing(folder, [name], is_traced_file, progress.warn) as new:
                    write_traced(new.staging / name, cell, [f"Traced in {image.name}."])
            done.append(cell)
    finally:
        # What was finished before an interruption is listed too.
        write_arbor_table(folder, done, identities, progress, gate)
    return TracedCells(folder, tuple(done))


def is_traced_file(path: Path) -> bool:
    """Whether a tracing, or the table of them, is of NeuroReg's making."""
    is_table = starts_with(path, ",".join(_COLUMNS))
    return path.name in written(path.parent) or is_our_swc(path) or is_table


def fixed_volume(
    registration: Registration,
    volume: Any = None,
    channel: int | None = None,
    progress: Progress | None = None,
) -> Image:
    """The whole fixed volume, lazy, since an arbor may leave the region that was searched.

    `volume`, a path or an array of the same voxels, stands in for a file that has moved or for a
    side that was only cells; an `Image` is taken as it is. `channel` defaults to the matched one.
    """
    side, settings, progress = registration.fixed, registration.settings, progress or Progress()
    if side.grid.ndim != 3:
        raise InputError(
            f"{side.name} is one plane, and arbors are traced in a volume. Register to the volume "
            "itself, or trace in it from a start point."
        )
    if isinstance(volume, Image):
        return volume
    if volume is None:
        on_disk = not side.cells_only and side.path is not None and side.path.exists()
        held = None if side.cells_only or channel not in (None, side.channel) else side.volume
        if on_disk and not (held and isinstance(held.data, np.ndarray) and not settings.region):
            require_unchanged(side)
        if held is not None and not (on_disk and settings.region):
            return held
        if not on_disk:
            cause = f"is no longer at {side.path}" if side.path else "did not come from a file"
            raise InputError(
                f"{side.name} {'holds only cells' if side.cells_only else cause}. Give the volume "
                "to trace in with --volume."
            )
        volume = side.path
    elif isinstance(volume, str | PathLike):
        require_unchanged_if_input(registration, Path(volume))
        known = None if side.cells_only else side.fingerprint
        if known and not same_content(known, fingerprint(Path(volume))):
            progress.warn(
                f"{volume} is not a copy of {side.name} as it was registered. The cells' positions "
                "hold only if it has the same voxels."
            )
    reading = replace(settings.reading("fixed"), spacing=side.grid.spacing, region=None)
    source = Source.open(volume, reading)
    if channel is None and source.recording.channels > 1:
        channel = side.channel
    opened = source.side(channel, progress)
    if opened.volume is None or not (side.cells_only or opened.grid.shape == side.grid.shape):
        raise InputError(
            f"{opened.name} has the shape {opened.grid.shape}, but {side.name} had "
            f"{side.grid.shape}. Give the volume that was registered with --volume."
        )
    return opened.volume.moved(shift=side.grid.origin)


def matched_starts(identities: "Identities") -> list[Start]:
    """A start at the partner's centre for each moving cell that has one."""
    names, fixed_ids = file_names(identities.moving_ids), identities.fixed_ids
    centres, probability = identities.fixed_centres, identities.probability.tolist()
    return [
        Start(identities.moving_ids[i], names[i], centres[i], fixed_ids[i], probability[i])
        for i in np.flatnonzero(identities.paired).tolist()
    ]


def file_names(ids: Sequence[str]) -> list[str]:
    """An SWC file's name for each of some distinct ids, which every file system keeps apart.

    It is the id itself where that will do, and else the id's words and a digest of it.
    """

    def folded(name: str) -> str:
        return unicodedata.normalize("NFKD", name).upper().casefold()

    def marked(name: str, salt: str = "") -> str:
        digest = hashlib.sha256((name + salt).encode("utf-8", "surrogatepass")).hexdigest()[:8]
        return "-".join([*re.findall(r"\w+", name[: _LONGEST_NAME - 10]), digest])

    stems = [marked(n) if len(n) > _LONGEST_NAME or _UNSAFE.search(n) else n for n in ids]
    while len(counts := Counter(map(folded, stems))) < len(set(ids)):
        pairs = zip(ids, stems, strict=True)
        stems = [marked(name, stem) if counts[folded(stem)] > 1 else stem for name, stem in pairs]
    return [f"{stem}.swc" for stem in stems]


def trace_each(
    tracer: "Tracer",
    starts: Sequence[Start],
    somata: Array | None,
    progress: Progress,
    reach_um: float | None = None,
) -> Iterator[Traced]:
    """Trace from each start in turn, stopping at those of the (n, 3) `somata` that are others."""
    # One arbor reports its own steps; among many, the bar counts arbors.
    own_progress: Callable[[], Progress] = progress.fresh if len(starts) == 1 else progress.quiet
    with progress.step("trace"):
        for start in progress.each(starts):
            own, others = own_progress(), somata
            if somata is not None:
                others = somata[np.linalg.norm(somata - start.point, axis=1) > _SAME_CELL_UM]
            try:
                arbor = tracer.trace(start.point, own, somata=others, reach_um=reach_um)
            except InputError as error:
                progress.warn(f"Cell {start.id} was not traced: {error}")
                yield Traced(start, None, (str(error),))
            else:
                yield Traced(start, arbor, tuple(own.warnings))


def write_traced(
    path: Path, cell: Traced, comments: Sequence[str] = (), overwrite: bool = False
) -> None:
    """Write the cell's arbor, if it has one, with who it is in the header."""
    start = cell.start
    if cell.arbor is not None:
        who = (
            f"In-vivo cell {start.id}, which is ex-vivo cell {start.fixed_id} with probability "
            f"{start.probability:.2f}."
        )
        header = [*[who] * (start.fixed_id is not None), *comments, *cell.notes]
        write_swc(path, cell.arbor, header, overwrite=overwrite)


def write_arbor_table(
    folder: Path,
    cells: Sequence[Traced],
    identities: "Identities | None",
    progress: Progress,
    gate: Gate | None = None,
) -> None:
    """List `cells` in the folder's table, after the rows of earlier runs that still hold.

    An earlier file may have been proofread since, so one that no longer holds is only warned of.
    """
    partners: dict[str, str | None] = {}
    if identities is not None:
        partners = dict(zip(identities.moving_ids, identities.fixed_ids, strict=True))
    rows: dict[str, Sequence[object]] = {}
    with suppress(InputError):
        table = read_table(folder / TABLE_FILE, *_COLUMNS)
        for name, *rest in zip(*map(table.text, _COLUMNS), strict=True):
            if (rest[3] or None) == partners.get(name, rest[3] or None):
                rows[name] = name, *rest
    rows |= {cell.start.id: _row(cell) for cell in cells}
    if rows or (folder / TABLE_FILE).exists():
        with (gate or Gate()).replacing(folder, [TABLE_FILE], is_traced_file, progress.warn) as new:
            write_table(new.staging / TABLE_FILE, _COLUMNS, rows.values())
    listed = {row[1] for row in rows.values()}
    stale = [n for n in file_names(list(partners)) if n not in listed and (folder / n).exists()]
    if stale:
        progress.warn(
            f"{folder} holds earlier files that {TABLE_FILE} does not list, as they may be of "
            f"other cells: {', '.join(stale[:10])}{', ...' * (len(stale) > 10)}. Move them away."
        )
    if noted := sum(bool(row[-1]) for row in map(_row, cells) if row[1]):
        progress.warn(f"Read the notes on {noted} of the arbors, in {TABLE_FILE}.")


def _row(cell: Traced) -> tuple[object, ...]:
    start, arbor = cell.start, cell.arbor
    sizes: tuple[object, ...] = (None, None, None)
    if arbor is not None:
        sizes = start.file_name, round(arbor.length_um, 1), len(arbor.branch_points)
    warning = ["The match is unsure; check it under Cells in napari."] * (start.probability < SURE)
    notes = " ".join([*warning, *cell.notes])
    return start.id, *sizes, start.fixed_id, round(start.probability, 3), notes


def _chosen(
    starts: list[Start], identities: "Identities", ids: Iterable[str] | None
) -> list[Start]:
    if not starts:
        raise InputError(
            "No in-vivo cell has a partner in the volume. Pair some under Cells in napari, or "
            "trace in the volume from a start point."
        )
    if ids is None:
        return starts
    ids = [ids] if isinstance(ids, str | int | np.integer) else ids
    by_id, wanted = {start.id: start for start in starts}, dict.fromkeys(map(str, ids))
    for name in wanted:
        if name not in by_id:
            cause = "has no partner" if name in identities.moving.rows else "does not exist"
            raise InputError(
                f"In-vivo cell {name!r} {cause}. Choose a moving_id of cells.csv that has a "
                f"fixed_id, such as {starts[0].id!r}."
            )
    return [by_id[name] for name in wanted]
