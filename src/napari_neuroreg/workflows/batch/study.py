"""A study from its table to its summary: what is left to do, and having it done."""

import os
import secrets
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path

from ...io.base.atomic import atomic_write
from ...io.base.folders import require_writable
from ...model import InputError, Progress
from ...model.markers import REGISTRATION_FILE
from .cluster import Job, connect, default_workers, run_jobs
from .fingerprints import content_fingerprint, digest, site_fingerprint
from .jobs import prepare_volume, register_site
from .sites import Site, read_sites
from .state import BATCH_FILE, Batch, SiteResult, is_batch, list_sites
from .summary import SUMMARY_FILES, write_summary

_PREPARED_FOLDER = ".prepared"
_PERMIT = ".run-"


def run_study(
    table: Path,
    folder: Path,
    progress: Progress,
    scheduler: str | None = None,
    workers: int | None = None,
    on_site: Callable[[SiteResult], None] = lambda result: None,
) -> list[SiteResult]:
    """Register each site of `table` that has no answer in `folder` yet, and give all, worst first.

    `on_site` hears of each site that this run settles. Raises `InputError` only for what stops
    every site: a bad table, a folder that cannot be written, or a scheduler that is gone.
    """
    folder = folder.absolute()
    of_content = cache(content_fingerprint)
    sites = read_sites(table, progress)
    _require_usable(folder, [table, *(path for site in sites for path in site.inputs.values())])
    with progress.step("check sites"):
        batch = _planned(sites, folder, of_content, progress)
    for site in batch.sites:
        if site.problem:
            on_site(batch.result(site))
    left = {site.name: site for site in batch.sites if not (site.problem or batch.has_run(site))}
    try:
        if left:
            count = min(workers or default_workers(), len(left))
            with (
                progress.step("register sites"),
                connect(scheduler, count) as client,
                _permit(folder) as permit,
            ):
                jobs = _jobs(batch, list(left.values()), of_content, permit)
                for job, failure in run_jobs(client, jobs, progress):
                    if not permit.exists():
                        raise InputError(f"Another `neuroreg batch` has taken over {folder}.")
                    if not job.then:
                        on_site(_settled(batch, left[job.name], failure))
    finally:
        # Also after an interruption, the summary must not show what has been set aside.
        summing = Progress()
        write_summary(folder, summing)
    for warning in summing.warnings:
        progress.warn(warning)
    results = list_sites(folder)
    if all(result.status == "registered" for result in results):
        shutil.rmtree(folder / _PREPARED_FOLDER, ignore_errors=True)
    return results


def _planned(
    sites: list[Site], folder: Path, of_content: Callable[[Path], str], progress: Progress
) -> Batch:
    """The saved batch with the table's sites, and with the results of changed ones set aside."""
    earlier = Batch.load(folder) if is_batch(folder) else Batch(folder)
    for permit in folder.glob(f"{_PERMIT}*"):
        permit.unlink(missing_ok=True)
    batch = Batch(folder, [], earlier.fingerprints)
    for site in progress.each(sites):
        try:
            fingerprint = None if site.problem else site_fingerprint(site, of_content)
        except InputError as error:
            fingerprint = None
            # A finished site stays so while the disk with its inputs is unplugged.
            if not (site in earlier.sites and earlier.has_run(site)):
                site = replace(site, problem=str(error))
        if fingerprint is not None:
            _clear_if_stale(batch, site, fingerprint, progress)
        batch.sites.append(site)
    batch.save()
    return batch


def _clear_if_stale(batch: Batch, site: Site, fingerprint: str, progress: Progress) -> None:
    changed = batch.fingerprints.get(site.name) != fingerprint
    if (changed or not batch.has_run(site)) and (place := batch.set_aside(site)):
        cause = "files or options have changed" if changed else "report is damaged"
        progress.warn(
            f"{site.name} is registered anew, as its {cause}. Its earlier result is now in {place}."
        )
    batch.fingerprints[site.name] = fingerprint


def _require_usable(folder: Path, inputs: list[Path]) -> None:
    require_writable(folder)
    if (folder / REGISTRATION_FILE).exists():
        raise InputError(f"{folder} holds a single registration. Choose another --out.")
    outputs = {os.path.realpath(folder / name) for name in (BATCH_FILE, *SUMMARY_FILES)}
    for path in inputs:
        if os.path.realpath(path) in outputs:
            raise InputError(f"{path} would be replaced by the summary. Choose another --out.")


@contextmanager
def _permit(folder: Path) -> Iterator[Path]:
    """The file that lets this run's jobs go on. The next run removes it, if a kill has left it."""
    permit = folder / f"{_PERMIT}{secrets.token_hex(8)}"
    with atomic_write(permit):
        pass
    try:
        yield permit
    finally:
        permit.unlink(missing_ok=True)


def _jobs(
    batch: Batch, sites: list[Site], of_content: Callable[[Path], str], permit: Path
) -> list[Job]:
    """A job for each fixed input, followed by one for each of its sites."""
    sharing: dict[Path, list[Site]] = defaultdict(list)
    for site in sites:
        how = asdict(site.settings.reading("fixed"))
        key = digest(of_content(site.fixed), how, version("napari-neuroreg"))
        sharing[batch.folder / _PREPARED_FOLDER / key].append(site)
    return [
        Job(
            group[0].fixed.name,
            partial(prepare_volume, group[0], prepared, permit),
            [
                Job(s.name, partial(register_site, s, batch.site_folder(s), prepared, permit))
                for s in group
            ],
        )
        for prepared, group in sharing.items()
    ]


def _settled(batch: Batch, site: Site, failure: str) -> SiteResult:
    if failure:
        batch.failures[site.name] = failure
        batch.save()
    return batch.result(site)
