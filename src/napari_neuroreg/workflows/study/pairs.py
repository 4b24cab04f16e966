"""What a study keeps of each registration. Its pictures stay on disk, to save memory."""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ...geometry.transforms import Affine, Chain, Transform
from ...io.failures import reading
from ...io.protection.fingerprints import file_fingerprint
from ...io.protection.gate import written
from ...io.tables.tables import Table, read_table
from ...methods.linking.tabulated import TabulatedWarp, tabulate
from ...model import ROLES, Array, InputError, Progress, Role, Settings, Side
from ...model.decisions import DecisionSet
from ...model.errors import ADVICE_START
from ...model.identities import Decisions
from ...model.markers import BATCH_FILE, REGISTRATION_FILE, STUDY_FILE
from ...result.core.frames import FrameChange
from ...result.core.provenance import stamped
from ...result.core.result import Result
from ...result.files.storage import CELLS_FILE, REPORT_FILE
from ...result.registration import Registration
from ..batch.state import SiteResult, is_batch, list_sites

Given: TypeAlias = Result | str | PathLike[str]


@dataclass(frozen=True, eq=False)
class Pair:
    """One registration, in its own µm and with its own lists of cells."""

    #: Its folder, or the registration itself if it was never saved.
    source: Path | Result
    moving: Side
    fixed: Side
    settings: Settings
    transform: Transform
    tables: tuple[TabulatedWarp, TabulatedWarp]
    #: (k, 2) rows of moving and fixed cells that may be one, and the (k,) probability of each.
    candidates: Array
    probabilities: Array
    pairings: Decisions
    other_decisions: DecisionSet
    unrecorded_sides: frozenset[Role]
    #: The fingerprint of the picture that was matched, for each side that is a plane with an image.
    pictures: Mapping[Role, str]
    error_um: float | None
    grade: str
    trusted_fraction: float
    #: The log odds of the warp against chance.
    evidence: float

    @property
    def label(self) -> str:
        """What tables call it: its folder, if it has one."""
        return str(self.source) if isinstance(self.source, Path) else self.name

    @property
    def name(self) -> str:
        """What messages call it."""
        sides = f"{self.moving.name} to {self.fixed.name}"
        return f"{self.source} ({sides})" if isinstance(self.source, Path) else sides

    def side(self, role: Role) -> Side:
        return self.moving if role == "moving" else self.fixed

    def open(self) -> Result:
        """The whole registration, with its pictures."""
        return Registration.load(self.source) if isinstance(self.source, Path) else self.source


@dataclass(frozen=True)
class Omissions:
    """The pairs and the datasets that a study was asked to use, and had to do without."""

    pairs: list[SiteResult]
    #: The names of the datasets that no registration connects to the others.
    datasets: list[str]

    @classmethod
    def of_batches(cls, results: Iterable[Path]) -> "Omissions":
        """Find the sites that are not registered, in those of the `results` that are batches."""
        sites = (s for f in map(_folder, results) if is_batch(f) for s in list_sites(f))
        return cls([site for site in sites if site.status != "registered"], [])

    @property
    def failed(self) -> int:
        """How many of the pairs failed or were not run. The others have no trusted match."""
        return sum(pair.status in ("failed", "pending") for pair in self.pairs)

    @property
    def summary(self) -> str:
        """One sentence that says what is left out. It is empty if nothing is."""
        counts = {
            "failed or did not run": self.failed,
            "had no trusted match": len(self.pairs) - self.failed,
        }
        parts = [f"{n} pair{'s' * (n > 1)} {what}" for what, n in counts.items() if n]
        parts += [f"the tables lack {', '.join(self.datasets)}"] * bool(self.datasets)
        return f"The study is incomplete: {', and '.join(parts)}." if parts else ""


def objection(site: SiteResult) -> str:
    """Return why a pair does not join its datasets, or an empty string if it does."""
    if site.status != "registered":
        # That advice names options that `link` lacks. It stays on the page of the pairs.
        return site.message.partition(ADVICE_START)[0].strip()
    with reading(path := site.folder / REPORT_FILE):
        report = json.loads(path.read_bytes())
        return f"It is graded doubtful. {report['verdict']}" * (report.get("grade") == "doubtful")


def left_out_note(site: SiteResult) -> str:
    return f"The pair {site.name} is left out. {objection(site)}"


def read_pairs(results: Given | Iterable[Given], progress: Progress) -> list[Pair]:
    """Read registrations, their folders, and folders of batches. Each result counts once."""
    given = [results] if isinstance(results, Result | str | PathLike) else list(results)
    sources: dict[object, Path | Result] = {}
    for item in given:
        if isinstance(item, Result):
            sources[id(item)] = item
        elif isinstance(item, str | PathLike):
            sources |= {folder.resolve(): folder for folder in _folders(Path(item), progress)}
        else:
            raise InputError(
                f"Cannot link a {type(item).__name__}. Give registrations, or their folders."
            )
    if not sources:
        raise InputError("There is no registration to link. Give the folders of some results.")
    with progress.step("read results"):
        frames: dict[str, Side] = {}
        pairs = [_pair(source, frames) for source in progress.each(list(sources.values()))]
    # A later result may have placed sections that an earlier one had not.
    return [
        replace(pair, fixed=replace(pair.fixed, parts=frame.parts))
        if (frame := frames.get(pair.fixed.fingerprint or ""))
        else pair
        for pair in pairs
    ]


def is_list(path: Path) -> bool:
    """Whether `path` is a table of datasets that are yet to be registered, and not a result."""
    return path.is_file() and path.suffix.lower() != ".json"


def _folder(path: Path) -> Path:
    return path.parent if path.name in (REGISTRATION_FILE, BATCH_FILE) else path


def _folders(path: Path, progress: Progress) -> list[Path]:
    if is_list(path):
        raise InputError(
            f"{path} is no saved result. Give the folders of results, or a single list."
        )
    folder = _folder(path)
    if (path / STUDY_FILE).exists() or path.name == STUDY_FILE:
        raise InputError(f"{path} is a linked study. Give the folders of its results.")
    if not is_batch(folder):
        return [folder]
    sites = sorted(list_sites(folder), key=lambda site: natural_order(site.name))
    for site in sites:
        if site.status != "registered":
            progress.warn(f"The site {site.name} of {folder} is left out. {site.message}")
    return [site.folder for site in sites if site.status == "registered"]


def natural_order(name: str) -> list[str]:
    """A key that puts day9 before day10."""
    return [part.zfill(12) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _pair(source: Path | Result, frames: dict[str, Side]) -> Pair:
    """Read one registration. `frames` gains the one frame of each series, by its fingerprint."""
    result = Registration.load(source) if isinstance(source, Path) else source
    name = source if isinstance(source, Path) else f"{result.moving.name} to {result.fixed.name}"
    if not result.kind.has_cells:
        raise InputError(f"{name} registers two whole brains, which have no cells. Leave it out.")
    if not result.fitted:
        raise InputError(
            f"{name} has too few matches for a warp. Add some in napari, or leave it out."
        )
    candidates, probabilities = _candidates(result, source)
    surface = None if result.slab is None else result.slab.surface
    pictures = {
        role: hashlib.sha256(np.asarray(side.image.data, np.float32).tobytes()).hexdigest()[:32]
        for role, side in zip(ROLES, (result.moving, result.fixed), strict=True)
        if side.image is not None and side.grid.ndim == 2 and not side.cells_only
    }
    pair = Pair(
        source,
        replace(stamped(result.moving), image=None, volume=None),
        replace(stamped(result.fixed), image=None, volume=None),
        result.settings,
        result.transform,
        tabulate(
            result.moving.field.bounds, result.planar, surface, result.quality.expected_error_um
        ),
        candidates,
        probabilities,
        result.cell_decisions,
        result.other_decisions,
        result.unrecorded_sides,
        pictures,
        result.quality.error_um,
        result.quality.grade,
        result.quality.trusted_fraction,
        result.quality.trust.evidence,
    )
    if pair.fixed.part_name != "section" or not (key := pair.fixed.fingerprint):
        return pair
    if (change := FrameChange.between(pair.fixed, frames.setdefault(key, pair.fixed))) is None:
        return pair
    frames[key] = change.new
    return _in_frame(pair, result, change)


def _in_frame(pair: Pair, result: Result, change: FrameChange) -> Pair:
    """Take a pair into the frame that an earlier one gave the same series.

    Cells move exactly, each with its section. The warp is followed by the nearest affine map, and
    what that misses adds to its expected error.
    """
    placed = result.matches.fixed[result.matches.kept]
    placed = np.vstack([np.add(placed, (depth_um, 0, 0)) for depth_um in (-1, 1)])
    moved = change.points(placed)
    onward, unmoved = Affine.fit(placed, moved), Affine.identity(result.moving.grid.ndim)
    miss_um = np.sqrt(np.mean(np.sum((onward(placed) - moved) ** 2, axis=1)))
    forward, backward = tabulate(
        result.moving.field.bounds,
        result.planar,
        None if result.slab is None else result.slab.surface,
        lambda points: np.hypot(result.quality.expected_error_um(points), miss_um),
    )
    return replace(
        pair,
        fixed=change.side(),
        transform=Chain((pair.transform, onward)),
        tables=(forward.between(unmoved, onward), backward.between(onward.inverse, unmoved)),
        other_decisions=change.decisions(pair.other_decisions),
    )


def _candidates(result: Result, source: Path | Result) -> tuple[Array, Array]:
    """Each moving cell's partner and runner-up, where it has them, and their probabilities."""
    moving, fixed = result.moving.cells, result.fixed.cells
    if not moving or not fixed:
        return np.empty((0, 2), int), np.empty(0)
    saved = _saved_table(source) if isinstance(source, Path) else None
    if saved and fixed.parts is None and tuple(saved.text("moving_id")) == moving.ids:
        names = saved.text("fixed_id") + saved.text("runner_up_id")
        fixed_rows = np.array([fixed.rows.get(name, -1) for name in names])
        columns = "probability", "runner_up_probability"
        chances = np.concatenate([saved.numbers(name, blank=True) for name in columns])
    else:
        cells = result.require_cells()
        fixed_rows = np.concatenate([cells.partner, cells.runner_up])
        chances = np.concatenate([cells.probability, cells.runner_up_probability])
    moving_rows = np.tile(np.arange(len(moving)), 2)
    return np.column_stack([moving_rows, fixed_rows])[fixed_rows >= 0], chances[fixed_rows >= 0]


def _saved_table(folder: Path) -> Table | None:
    """A result's `cells.csv`, which is quicker to read than to work out, unless it was edited."""
    record = written(folder)
    with suppress(OSError, InputError):
        names = CELLS_FILE, REGISTRATION_FILE
        if all(record.get(name) == file_fingerprint(folder / name) for name in names):
            return read_table(folder / CELLS_FILE, "moving_id", "fixed_id")
    return None
