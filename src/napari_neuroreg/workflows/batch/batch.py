"""Running a batch: finding the sites that are left, registering them, and writing the summary."""

import secrets
import shutil
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict
from functools import partial
from importlib.metadata import version
from pathlib import Path

from ...io.protection.gate import Gate
from ...io.writing.atomic import atomic_write
from ...model import InputError, Progress
from ...model.markers import REGISTRATION_FILE
from .fingerprints import Fingerprints, digest
from .jobs import prepare_volume, register_site
from .plan import planned
from .sites import Site, read_sites
from .state import BATCH_FILE, Batch, SiteResult, is_batch_file, list_sites
from .summary import SUMMARY_FILES, write_summary
from .workers import POLL_SECONDS, Job, LocalWorkers, Workers, default_workers, run_jobs

_PREPARED_FOLDER = ".prepared"
_RUN_MARKER = ".run-"
#: By default, NFS remembers for up to a minute that a file was absent.
_REPORT_WAIT_SECONDS = 75.0


def run_batch(
    table: Path,
    folder: Path,
    progress: Progress,
    scheduler: str | None = None,
    workers: int | None = None,
    on_site: Callable[[SiteResult], None] = lambda result: None,
    overwrite: bool = False,
) -> list[SiteResult]:
    """Register each site of `table` that has no result in `folder` yet. Return all, worst first.

    `on_site` is called for each site that this run finishes. `overwrite` replaces files that
    NeuroReg did not write. Raises `InputError` only for what stops every site: a bad table, a
    folder that cannot be written, or a cluster that is gone or paused.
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
            with (
                progress.step("register sites"),
                closing(_workers(scheduler, workers, len(left))) as pool,
                _run_marker(folder) as marker,
            ):
                jobs = _jobs(batch, list(left.values()), marks.of_content, marker, overwrite)
                for job, failure in run_jobs(pool, jobs, progress):
                    if not marker.exists():
                        raise InputError(f"Another `neuroreg batch` has taken over {folder}.")
                    if not job.then:
                        on_site(_record_outcome(batch, left[job.name], failure, progress))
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
    for marker in folder.glob(f"{_RUN_MARKER}*"):
        marker.unlink(missing_ok=True)
    return Batch.load(folder) if is_batch_file(folder / BATCH_FILE) else Batch(folder)


def _workers(scheduler: str | None, count: int | None, sites: int) -> Workers:
    if scheduler is None:
        return LocalWorkers(min(count or default_workers(), sites))
    from .cluster import ClusterWorkers

    return ClusterWorkers(scheduler)


@contextmanager
def _run_marker(folder: Path) -> Iterator[Path]:
    """Yield a file that exists while this run lasts. After a kill, the next run removes it."""
    marker = folder / f"{_RUN_MARKER}{secrets.token_hex(8)}"
    with atomic_write(marker):
        pass
    try:
        yield marker
    finally:
        marker.unlink(missing_ok=True)


def _jobs(
    batch: Batch,
    sites: list[Site],
    of_content: Callable[[Path], str],
    marker: Path,
    overwrite: bool,
) -> list[Job]:
    """Make a job for each fixed input, which is followed by one for each of its sites."""
    sharing: dict[Path, list[Site]] = defaultdict(list)
    for site in sites:
        how = asdict(site.settings.reading("fixed"))
        key = digest(of_content(site.fixed), how, version("napari-neuroreg"))
        sharing[batch.folder / _PREPARED_FOLDER / key].append(site)

    def job_for(site: Site, prepared: Path) -> Job:
        places = batch.site_folder(site), prepared, marker, batch.review_folder(site)
        return Job(site.name, partial(register_site, site, *places, overwrite))

    return [
        Job(
            group[0].fixed.name,
            partial(prepare_volume, group[0], prepared, marker),
            [job_for(site, prepared) for site in group],
        )
        for prepared, group in sharing.items()
    ]


def _record_outcome(batch: Batch, site: Site, failure: str, progress: Progress) -> SiteResult:
    """Note in the batch how a site's job ended, and return the site's result."""
    failure = failure or _await_report(batch, site, progress)
    if failure:
        batch.failures[site.name] = failure
    result = batch.result(site)
    taken_over = batch.reviews.pop(site.name, "") if result.status == "registered" else ""
    if failure or taken_over:
        batch.save()
    return result


def _await_report(batch: Batch, site: Site, progress: Progress) -> str:
    """Wait until this computer sees what a worker saved. Returns the reason if it never does."""
    folder, deadline = batch.site_folder(site), time.monotonic() + _REPORT_WAIT_SECONDS
    while batch.result(site).status == "pending":
        if time.monotonic() > deadline:
            return (
                f"Its worker finished, but no result has appeared in {folder}. Workers must share "
                "that folder with this computer."
            )
        # Listing a folder makes NFS ask its server again.
        for place in (batch.folder, folder.parent, folder):
            with suppress(OSError):
                next(place.iterdir(), None)
        time.sleep(POLL_SECONDS)
        progress.check()
    return ""
