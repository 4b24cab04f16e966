"""Linking results into a study's folder, and opening and saving it."""

import itertools
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ...io.protection.gate import Gate, starts_with, written
from ...io.tables.tables import read_table, write_table
from ...io.writing.folders import latest, prepare_reading
from ...model import InputError, Progress
from ...model.decisions import merge
from ...model.markers import REGISTRATION_FILE, STUDY_FILE
from ...result.core.provenance import allow_writing
from ...result.files.storage import save_registration
from ..batch.state import SiteResult, is_batch, list_sites
from . import tables
from .brightness import measurement_key
from .decisions import StudyDecisions
from .linked import Gathered, Linked
from .page import write_study_page
from .pairs import Given, Pair, left_out_note, objection, read_pairs
from .saved import (
    BRIGHTNESS_FILE,
    DECISIONS_FILE,
    FORMAT,
    POSITIONS_FILE,
    read_brightness,
    read_decisions,
    read_study,
    require_same_results,
    write_brightness,
    write_decisions,
    write_study,
)

LINKS_FILE, NEURONS_FILE, PAGE_FILE = "links.csv", "neurons.csv", "study.html"
CONFLICTS_FILE = "conflicts.csv"
_FILES = (
    STUDY_FILE,
    LINKS_FILE,
    NEURONS_FILE,
    CONFLICTS_FILE,
    POSITIONS_FILE,
    PAGE_FILE,
    BRIGHTNESS_FILE,
)
#: The batch that registers the pairs of a list.
PAIRS_FOLDER = "pairs"
#: With a number, where a registration goes that was linked without ever being saved.
_RESULT_FOLDER = "results/pair-"


def link_into(
    results: Given | Iterable[Given],
    folder: Path | None,
    names: Mapping[str, str],
    overwrite: bool,
    progress: Progress,
    notes: Iterable[str] = (),
) -> Linked:
    """See `link`. `names` are by `name_key`, and `notes` become warnings of the study."""
    run = progress.fresh()
    for note in notes:
        run.warn(note)
    gathered = Gathered.of(read_pairs(results, run), names, run)
    if not gathered.network.starts[-1]:
        raise InputError(
            "None of these results has any cells. Register with --moving-cells and --fixed-cells."
        )
    if folder is not None:
        return save_study(_with_saved(gathered, folder), folder, overwrite, progress)
    study = Linked(gathered, StudyDecisions().placed(gathered.network))
    study.find(progress)
    return study


def open_study(path: Path, progress: Progress) -> Linked:
    """See `Study.load`."""
    folder, run = path.parent if path.name == STUDY_FILE else path, progress.fresh()
    saved = read_study(folder)
    pairs = read_pairs(saved.results, run)
    require_same_results(saved, pairs, folder)
    sites = planned_pairs(folder)
    if {site.folder.resolve() for site in sites} >= {result.resolve() for result in saved.results}:
        for site in filter(objection, sites):
            run.warn(left_out_note(site))
    return _with_saved(Gathered.of(pairs, saved.names, run), folder)


def planned_pairs(folder: Path) -> list[SiteResult]:
    """The pairs that were chosen from the list of a study, worst first, if it had a list."""
    return list_sites(folder / PAIRS_FOLDER) if is_batch(folder / PAIRS_FOLDER) else []


def _with_saved(gathered: Gathered, folder: Path) -> Linked:
    prepare_reading(folder)
    gathered = replace(gathered, earlier=read_brightness(folder / BRIGHTNESS_FILE))
    decisions = read_decisions(folder, gathered.network)
    return Linked(gathered, decisions, (folder.resolve(), decisions.records))


def claim(folder: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    """Raise `InputError` now, before the work, for whatever would stop the writing."""
    if (folder / REGISTRATION_FILE).exists():
        raise InputError(f"{folder} holds a single registration. Choose another --out.")
    gate = Gate(inputs, overwrite)
    gate.allow(folder / DECISIONS_FILE)
    gate.claim(folder, _FILES, _is_ours)


def write_tables(study: Linked, folder: Path, overwrite: bool, progress: Progress) -> None:
    """Replace every file but the decisions, all or none."""
    claim(folder, study.gathered.inputs, overwrite)
    study.find(progress)
    brightness, datasets = study.gathered.brightness(progress), study.network.datasets
    results = _saved_results(study.gathered, folder, progress)
    gate = Gate(study.gathered.inputs, overwrite)
    with progress.step("write"), gate.replacing(folder, _FILES, _is_ours, progress.warn) as new:
        write_study(new.staging / STUDY_FILE, folder, results, study.gathered.names)
        _write(new.staging / LINKS_FILE, tables.links_table(study))
        _write(new.staging / NEURONS_FILE, tables.neurons_table(study, brightness))
        _write(new.staging / CONFLICTS_FILE, tables.conflicts_table(study))
        _write(new.staging / POSITIONS_FILE, tables.positions_table(study))
        write_study_page(new.staging / PAGE_FILE, study, progress)
        if brightness:
            measured = {measurement_key(datasets[i]): found for i, found in brightness.items()}
            write_brightness(new.staging / BRIGHTNESS_FILE, measured)


def is_up_to_date(study: Linked, folder: Path) -> bool:
    """Whether the folder's links are those of `study`. A review of a result changes them."""
    with suppress(InputError):
        saved, links = read_table(latest(folder / LINKS_FILE), "neuron"), tables.links_table(study)
        same = saved.numbers("probability").tolist() == links.pop("probability")
        return same and all(saved.text(name) == list(map(str, links[name])) for name in links)
    return False


def save_study(study: Linked, folder: Path, overwrite: bool, progress: Progress) -> Linked:
    """Write the decisions and then the tables, and return the study that `save_decisions` gave."""
    claim(folder, study.gathered.inputs, overwrite)
    study = save_decisions(study, folder, progress)
    write_tables(study, folder, overwrite, progress)
    return study


def save_decisions(study: Linked, folder: Path, progress: Progress) -> Linked:
    """Save the decisions with those made in `folder` meanwhile, and return the study with both.

    If the two disagree, those of `study` stand, and the folder's are first kept in a copy. A file
    that cannot be read raises `InputError`, since it may hold hours of review.
    """
    Gate(study.gathered.inputs).allow(path := folder / DECISIONS_FILE)
    ours, theirs = study.decisions, read_decisions(folder, study.network)
    base = study.saved[1] if study.saved and study.saved[0] == folder.resolve() else frozenset()
    records, disputed = merge(ours.records, theirs.records, base)
    if disputed and theirs.records:
        names = (folder / f"decisions-earlier-{number}.json" for number in itertools.count(1))
        write_decisions(kept := next(name for name in names if not name.exists()), theirs)
        progress.warn(
            f"{folder} held decisions that contradict these. They are now in {kept.name}."
        )
    elif records != ours.records:
        progress.warn(f"{folder} held other decisions too. They were saved along with these.")
    decisions = StudyDecisions(records, {**theirs.contents, **ours.contents})
    if records or path.exists():
        write_decisions(path, decisions)
    saved = Linked(study.gathered, decisions, (folder.resolve(), records))
    if records == ours.records and "found" in vars(study):
        vars(saved)["found"] = study.found
    return saved


def allow_output(study: Linked, out: Path, reads: Path | None) -> None:
    """Raise `InputError` if the file that a user names is one that the study is made from."""
    Gate(study.gathered.inputs).allow(out)
    allow_writing(None, out, reads=reads)


def _saved_results(gathered: Gathered, folder: Path, progress: Progress) -> dict[Pair, Path]:
    """The folder of each result. One that has none yet is saved inside the study's."""
    results = {}
    for number, pair in enumerate(gathered.pairs.values(), 1):
        if isinstance(pair.source, Path):
            results[pair] = pair.source
        else:
            results[pair] = folder / f"{_RESULT_FOLDER}{number}"
            save_registration(pair.source, results[pair], progress, outputs=False)
    return results


def is_written(path: Path) -> bool:
    """Whether its folder lists a file among those that NeuroReg wrote."""
    return path.name in written(path.parent)


def _is_ours(path: Path) -> bool:
    return is_written(path) or starts_with(path.with_name(STUDY_FILE), FORMAT)


def _write(path: Path, columns: tables.Columns) -> None:
    write_table(path, list(columns), zip(*columns.values(), strict=True))
