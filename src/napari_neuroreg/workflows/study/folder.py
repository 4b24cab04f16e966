"""Writing a study's folder."""

import itertools
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ...io.protection.gate import Gate, starts_with, written
from ...io.tables.tables import read_table, write_table
from ...model import InputError, Progress
from ...model.markers import REGISTRATION_FILE
from ...result.core.provenance import allow_writing
from ...result.files.storage import save_registration
from . import STUDY_FILE, tables
from .brightness import measurement_key
from .linked import Gathered, Linked
from .linking.decisions import StudyDecisions
from .page import write_study_page
from .saved import (
    BRIGHTNESS_FILE,
    DECISIONS_FILE,
    FORMAT,
    read_decisions,
    write_brightness,
    write_contents,
    write_decisions,
)

LINKS_FILE, NEURONS_FILE, PAGE_FILE = "links.csv", "neurons.csv", "study.html"
CONFLICTS_FILE, _POSITIONS_FILE = "conflicts.csv", "positions.csv"
_FILES = (
    STUDY_FILE,
    LINKS_FILE,
    NEURONS_FILE,
    CONFLICTS_FILE,
    _POSITIONS_FILE,
    PAGE_FILE,
    BRIGHTNESS_FILE,
)
#: The batch that registers the pairs of a list.
PAIRS_FOLDER = "pairs"
#: With a number, where a registration goes that was linked without ever being saved.
_RESULT_FOLDER = "results/pair-"


def claim(folder: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    """Raise `InputError` now, before the work, for whatever would stop the writing."""
    if (folder / REGISTRATION_FILE).exists():
        raise InputError(f"{folder} holds a single registration. Choose another --out.")
    gate = Gate(inputs, overwrite)
    gate.allow(folder / DECISIONS_FILE)
    gate.claim(folder, _FILES, _is_ours)


def write_tables(study: Linked, folder: Path, overwrite: bool, progress: Progress) -> None:
    """Replace all but the decisions, whole or not at all."""
    claim(folder, study.gathered.inputs, overwrite)
    study.find(progress)
    brightness, datasets = study.gathered.brightness(progress), study.network.datasets
    results = _saved_results(study.gathered, folder, progress)
    gate = Gate(study.gathered.inputs, overwrite)
    with progress.step("write"), gate.replacing(folder, _FILES, _is_ours, progress.warn) as new:
        write_contents(new.staging / STUDY_FILE, folder, results, study.gathered.names)
        _write(new.staging / LINKS_FILE, tables.links_table(study))
        _write(new.staging / NEURONS_FILE, tables.neurons_table(study, brightness))
        _write(new.staging / CONFLICTS_FILE, tables.conflicts_table(study))
        _write(new.staging / _POSITIONS_FILE, tables.positions_table(study))
        write_study_page(new.staging / PAGE_FILE, study, progress)
        if brightness:
            measured = {measurement_key(datasets[i]): own for i, own in brightness.items()}
            write_brightness(new.staging / BRIGHTNESS_FILE, measured)


def is_up_to_date(study: Linked, folder: Path) -> bool:
    """Whether the folder's links are those of `study`. A review of a result changes them."""
    with suppress(InputError):
        saved, links = read_table(folder / LINKS_FILE, "neuron"), tables.links_table(study)
        same = saved.numbers("probability").tolist() == links.pop("probability")
        return same and all(saved.text(name) == list(map(str, links[name])) for name in links)
    return False


def save_study(study: Linked, folder: Path, overwrite: bool, progress: Progress) -> None:
    """The tables and the decisions. Decisions in the folder that would be lost are kept beside."""
    claim(folder, study.gathered.inputs, overwrite)
    old, new = read_decisions(folder / DECISIONS_FILE).renamed(study.network), study.decisions
    if not (old.confirmed <= new.confirmed and old.apart <= new.apart):
        names = (folder / f"decisions-earlier-{number}.json" for number in itertools.count(1))
        kept = next(name for name in names if not name.exists())
        write_decisions(kept, old)
        progress.warn(f"{folder} held other decisions, which are now in {kept.name}.")
    save_decisions(study, folder)
    write_tables(study, folder, overwrite, progress)


def save_decisions(study: Linked, folder: Path) -> None:
    path = folder / DECISIONS_FILE
    Gate(study.gathered.inputs).allow(path)
    if path.exists() or study.decisions != StudyDecisions():
        # A file that cannot be read may hold hours of review, or be someone else's.
        read_decisions(path)
        write_decisions(path, study.decisions)


def allow_output(study: Linked, out: Path, reads: Path) -> None:
    """The gate for a file that a user names outright."""
    Gate(study.gathered.inputs).allow(out)
    allow_writing(None, out, reads=reads)
    if starts_with(out, f'"{FORMAT}'):
        raise InputError(f"{out} is an input: a study is opened from it. Write to another name.")


def _saved_results(gathered: Gathered, folder: Path, progress: Progress) -> list[Path]:
    results = []
    for number, edge in enumerate(gathered.whole.edges, 1):
        source = edge.pair.source
        results.append(source if isinstance(source, Path) else folder / f"{_RESULT_FOLDER}{number}")
        if not isinstance(source, Path):
            save_registration(source, results[-1], progress, outputs=False)
    return results


def is_written(path: Path) -> bool:
    """Whether its folder lists a file among those that NeuroReg wrote."""
    return path.name in written(path.parent)


def _is_ours(path: Path) -> bool:
    return is_written(path) or starts_with(path.with_name(STUDY_FILE), FORMAT)


def _write(path: Path, columns: tables.Columns) -> None:
    write_table(path, list(columns), zip(*columns.values(), strict=True))
