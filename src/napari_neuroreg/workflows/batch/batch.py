"""A study from its table to its summary: what is left to do, and having it done."""

import secrets
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from importlib.metadata import version
from pathlib import Path

from ...io.protection.gate import Gate
from ...io.writing.atomic import atomic_write
from ...model import InputError, Progress
from ...model.markers import REGISTRATION_FILE
from .cluster import Job, connect, default_workers, run_jobs
from .fingerprints import Fingerprints, digest
from .jobs import prepare_volume, register_site
from .plan import planned
from .sites import Site, read_sites
from .state import BATCH_FILE, Batch, SiteResult, is_batch_file, list_sites
from .summary import SUMMARY_FILES, write_summary

_PREPARED_FOLDER = ".prepared"
_PERMIT = ".run-"


def run_batch(
    table: Path,
    folder: Path,
    progress: Progress,
    scheduler: str | None = None,
    workers: int | None = None,
    on_site: Callable[[SiteResult], None] = lambda result: None,
    overwrite: bool = False,
) -> list[SiteResult]:
    """Register each site of `table` that has no answer in `folder` yet, and give all, worst first.

    `on_site` hears of each site that this run settles. `overwrite` replaces files that NeuroReg
    did not write. Raises `InputError` only for what stops every site: a bad table, a folder that
    cannot be written, or a scheduler that is gone.
    """
    folder = folder.absolute()
    marks = Fingerprints()
    sites = read_sites(table, progress)
    inputs = {path for site in sites for path in site.inputs.values()}
    # An empty cell of the table reads as the table's own folder.
    gate = Gate([table, *sorted(inputs - {table.absolute().parent})], overwrite)
    with progress.step("check sites"):
        batch = planned(sites, _earlier(folder, gate), marks, overwrite, progress)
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
                jobs = _jobs(batch, list(left.values()), marks.of_content, permit, overwrite)
                for job, failure in run_jobs(client, jobs, progress):
                    if not permit.exists():
                        raise InputError(f"Another `neuroreg batch` has taken over {folder}.")
                    if not job.then:
                        on_site(_settled(batch, left[job.name], failure))
    finally:
        # Also after an interruption, the summary must not show what has been set aside.
        summing = Progress()
        write_summary(folder, summing, gate)
    for warning in summing.warnings:
        progress.warn(warning)
    results = list_sites(folder)
    if all(result.status == "registered" for result in results):
        shutil.rmtree(folder / _PREPARED_FOLDER, ignore_errors=True)
    return results


def _earlier(folder: Path, gate: Gate) -> Batch:
    """The saved batch, or an empty one. Raises `InputError` if the folder cannot be used."""
    if (folder / REGISTRATION_FILE).exists():
        raise InputError(f"{folder} holds a single registration. Choose another --out.")
    gate.claim(folder, (BATCH_FILE, *SUMMARY_FILES), is_batch_file)
    for permit in folder.glob(f"{_PERMIT}*"):
        permit.unlink(missing_ok=True)
    return Batch.load(folder) if is_batch_file(folder / BATCH_FILE) else Batch(folder)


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
    batch: Batch,
    sites: list[Site],
    of_content: Callable[[Path], str],
    permit: Path,
    overwrite: bool,
) -> list[Job]:
    """A job for each fixed input, followed by one for each of its sites."""
    sharing: dict[Path, list[Site]] = defaultdict(list)
    for site in sites:
        how = asdict(site.settings.reading("fixed"))
        key = digest(of_content(site.fixed), how, version("napari-neuroreg"))
        sharing[batch.folder / _PREPARED_FOLDER / key].append(site)

    def job_for(site: Site, prepared: Path) -> Job:
        places = batch.site_folder(site), prepared, permit, batch.review_folder(site)
        return Job(site.name, partial(register_site, site, *places, overwrite))

    return [
        Job(
            group[0].fixed.name,
            partial(prepare_volume, group[0], prepared, permit),
            [job_for(site, prepared) for site in group],
        )
        for prepared, group in sharing.items()
    ]


def _settled(batch: Batch, site: Site, failure: str) -> SiteResult:
    if failure:
        batch.failures[site.name] = failure
    result = batch.result(site)
    taken_over = batch.reviews.pop(site.name, "") if result.status == "registered" else ""
    if failure or taken_over:
        batch.save()
    return result
