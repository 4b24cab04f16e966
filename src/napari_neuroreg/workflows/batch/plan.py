"""Fitting a table of sites to the results that its folder already holds."""

import os
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ...io.protection.gate import Gate
from ...model import InputError, Progress
from ...model.markers import REGISTRATION_FILE
from ...result.core.decisions import may_be_reviewed
from ...result.files.storage import files_in, is_ours
from ...result.registration import Registration
from .fingerprints import Fingerprints
from .sites import Site
from .state import Batch


def planned(
    sites: list[Site], earlier: Batch, marks: Fingerprints, overwrite: bool, progress: Progress
) -> Batch:
    """The batch with the table's sites, saved. Results of sites that have changed are set aside.

    Raises `InputError`, before anything is moved, if a result would replace someone's file.
    """
    by_mark: dict[str, list[str]] = defaultdict(list)
    for name, mark in earlier.fingerprints.items():
        by_mark[mark].append(name)
    # For each row, the earlier sites that were made from the same content and options.
    twins: list[list[str]] = []
    faults: dict[int, str] = {}
    for row, site in enumerate(progress.each(sites)):
        try:
            twins.append([] if site.problem else marks.known_as(site, by_mark))
        except InputError as error:
            twins.append([])
            faults[row] = str(error)
    sites = _with_earlier_names(sites, twins, earlier)
    before = {site.name: site for site in earlier.sites}
    for row, fault in faults.items():
        site, old = sites[row], before.get(sites[row].name)
        # A finished site stays so while the disk with its inputs is unplugged.
        same = old is not None and (_files(old), old.settings) == (_files(site), site.settings)
        if not (same and earlier.has_run(site)):
            sites[row] = replace(site, problem=fault)
    batch = Batch(earlier.folder, sites, earlier.fingerprints, reviews=earlier.reviews)
    usable = [row for row, site in enumerate(sites) if not site.problem and row not in faults]
    _arrange(batch, [(sites[row], twins[row]) for row in usable], overwrite, progress)
    batch.fingerprints |= {sites[row].name: marks.of(sites[row]) for row in usable}
    batch.save()
    return batch


def _with_earlier_names(sites: list[Site], twins: list[list[str]], earlier: Batch) -> list[Site]:
    """A row without a name keeps the one that it had, whatever rows have come or gone."""
    by_files: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for site in earlier.sites:
        by_files[_files(site)[:2]].append(site.name)
    namesakes = [by_files[_files(site)[:2]] for site in sites]
    names = {row: site.name for row, site in enumerate(sites) if not site.unnamed}
    taken = {name.casefold() for name in names.values()}

    def offer(row: int, offers: list[str]) -> None:
        free = (name for name in offers if name.casefold() not in taken)
        if row not in names and (name := next(free, None)):
            names[row] = name
            taken.add(name.casefold())

    both = [[n for n in same if n in named] for same, named in zip(twins, namesakes, strict=True)]
    for offers in (both, twins, namesakes, [[site.name] for site in sites]):
        for row, offered in enumerate(offers):
            offer(row, offered)
    for row, site in enumerate(sites):
        if row not in names:
            offer(row, [f"{site.name}-{number}" for number in range(2, len(sites) + 2)])
    return [replace(site, name=names[row]) for row, site in enumerate(sites)]


def _files(site: Site) -> tuple[str, ...]:
    return tuple(map(os.path.realpath, site.inputs.values()))


def _arrange(
    batch: Batch, sites: list[tuple[Site, list[str]]], overwrite: bool, progress: Progress
) -> None:
    """Clear the folders of the sites that are to be registered, and move renamed reviews."""
    left = [(s, twins) for s, twins in sites if s.name not in twins or not batch.has_run(s)]
    gate = Gate(batch.inputs_within, overwrite)
    for site, _ in left:
        if (folder := batch.site_folder(site)).is_dir():
            gate.claim(folder, files_in(folder), is_ours)
    aside = {s.name: batch.set_aside(s.name) for s, _ in left if batch.holds_result(s.name)}
    listed = {site.name for site in batch.sites}
    for site, twins in left:
        for name in (name for name in twins if name != site.name):
            place = aside.get(name) if name in listed else batch.site_folder(name)
            if place is not None and _is_reviewed(place):
                batch.move(place, batch.site_folder(site))
                aside.pop(name, None)
                progress.warn(f"{name} is now called {site.name}, and keeps its review.")
                break
    for site, twins in left:
        if place := aside.get(site.name):
            cause = "report is damaged" if site.name in twins else "files or options have changed"
            progress.warn(
                f"{site.name} is registered anew, as its {cause}. Its earlier result is now in "
                f"{place}."
            )
            if (place / REGISTRATION_FILE).exists():
                batch.reviews[site.name] = place.name


def _is_reviewed(folder: Path) -> bool:
    with suppress(InputError):
        return may_be_reviewed(Registration.load(folder))
    return False
