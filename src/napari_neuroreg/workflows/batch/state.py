"""The folder of a batch: `batch.json`, and an ordinary result folder for each site.

`batch.json` says what each site is and why any failed. Whether one is done is told by its folder
alone, so a killed run loses no finished site, and a review in napari counts at once.
"""

import itertools
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args

from ...io.failures import reading, require_file
from ...io.limits import MAX_TABLE_BYTES, check_limit
from ...io.protection.gate import starts_with
from ...io.writing.atomic import atomic_write
from ...io.writing.folders import finish_replacing, latest, prepare_reading
from ...model import InputError, Settings
from ...model.markers import BATCH_FILE, REGISTRATION_FILE, WRITTEN_FILE
from ...model.options import saved_settings
from ...result.core.provenance import located, relative
from ...result.files.storage import REPORT_FILE, files_in, is_ours
from .fingerprints import digest
from .sites import INPUTS, Site

FORMAT = "napari-neuroreg batch"
#: Version 2 added relative paths and `reviews`, and has other fingerprints.
VERSION = 2
_SITES_FOLDER, _EARLIER_FOLDER = "sites", "earlier"
#: A name that every file system takes as it is. Windows keeps some for devices.
_PLAIN_NAME = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)(\.|$))\w([\w.-]{0,48}\w)?", re.I)

#: From the worst to the best.
Status: TypeAlias = Literal["failed", "no_match", "pending", "registered"]
_GRADES: dict[str | None, int] = {"doubtful": 0, "partial": 1, "good": 2}


@dataclass(frozen=True)
class SiteResult:
    """A site's inputs, its status, and the figures of its report."""

    name: str
    folder: Path
    moving: Path
    fixed: Path
    moving_cells: Path | None
    fixed_cells: Path | None
    settings: Settings
    status: Status = "pending"
    #: Why it is not registered; empty if it is.
    message: str = ""
    error_um: float | None = None
    matches: int = 0
    significance: float | None = None
    warnings: tuple[str, ...] = ()
    #: The grade in `report.json`. It is None without a warp, and in a report that has none.
    grade: str | None = None
    trusted_fraction: float | None = None
    landmarks: Path | None = None


@dataclass
class Batch:
    """The content of `batch.json`."""

    folder: Path
    sites: list[Site] = field(default_factory=list)
    #: What each site's folder was made from, by name; kept for sites that have left the table.
    fingerprints: dict[str, str] = field(default_factory=dict)
    #: Why the last run of a site gave no result, by name.
    failures: dict[str, str] = field(default_factory=dict)
    #: By name, the folder in `earlier` whose review a site is yet to take over.
    reviews: dict[str, str] = field(default_factory=dict)

    @classmethod
    def load(cls, folder: Path) -> "Batch":
        path = folder / BATCH_FILE
        check_limit(path, require_file(path), MAX_TABLE_BYTES, "bytes", "It is no saved batch.")
        with reading(path):
            saved = json.loads(path.read_bytes())
            if saved["format"] != FORMAT:
                raise InputError(f"{path} was not written by `neuroreg batch`. Use another folder.")
            if saved["version"] > VERSION:
                raise InputError(f"{path} comes from a later release. Upgrade napari-neuroreg.")
            tables = saved["fingerprints"], saved["failures"], saved.get("reviews", {})
            texts = ({name: str(text) for name, text in table.items()} for table in tables)
            return cls(folder, [_site(site, folder) for site in saved["sites"]], *texts)

    def save(self) -> None:
        sites = [
            {
                "name": site.name,
                **site.inputs,
                "relative": {role: relative(p, self.folder) for role, p in site.inputs.items()},
                "settings": site.options,
                "candidate": site.candidate,
                "problem": site.problem,
            }
            for site in self.sites
        ]
        saved = {"format": FORMAT, "version": VERSION, "sites": sites}
        saved |= {"fingerprints": self.fingerprints, "failures": self.failures}
        saved["reviews"] = self.reviews
        with atomic_write(self.folder / BATCH_FILE) as temporary:
            temporary.write_text(json.dumps(saved, indent=1, default=str) + "\n", "utf-8")

    def site_folder(self, site: Site | str) -> Path:
        name = site if isinstance(site, str) else site.name
        if not _PLAIN_NAME.fullmatch(name):
            name = "-".join([*re.findall(r"\w+", name[:40]), digest(name)[:8]])
        return self.folder / _SITES_FOLDER / name

    def review_folder(self, site: Site) -> Path | None:
        name = self.reviews.get(site.name)
        return self.folder / _EARLIER_FOLDER / Path(name).name if name else None

    def holds_result(self, name: str) -> bool:
        """Whether a site's folder holds a result or report that NeuroReg wrote, even if damaged."""
        folder = self.site_folder(name)
        with _moving(folder):
            finish_replacing(folder)
        files = folder / REGISTRATION_FILE, folder / REPORT_FILE
        return any(file.exists() and is_ours(file) for file in files)

    def set_aside(self, name: str) -> Path:
        """Move a site's result, which may hold a review, to `earlier`. Returns its new folder."""
        folder = self.site_folder(name)
        places = (self.folder / _EARLIER_FOLDER / f"{folder.name}-{n}" for n in itertools.count(1))
        place = next(place for place in places if not place.exists())
        self.move(folder, place)
        return place

    def move(self, folder: Path, place: Path) -> None:
        """Move a result. If its folder also holds an input, only NeuroReg's own files move."""
        with _moving(folder):
            place.parent.mkdir(exist_ok=True)
            if not place.exists() and not any(_is_in(p, folder) for p in self.inputs_within):
                folder.rename(place)
                return
            place.mkdir(exist_ok=True)
            for name in (*reversed(files_in(folder)), WRITTEN_FILE):
                if (folder / name).is_file():
                    (folder / name).rename(place / name)

    @cached_property
    def inputs_within(self) -> list[Path]:
        """The inputs that lie among the sites' folders, or are links to files there."""
        paths = dict.fromkeys(path for site in self.sites for path in site.inputs.values())
        return [path for path in paths if _is_in(path, self.folder / _SITES_FOLDER)]

    def has_run(self, site: Site) -> bool:
        """Whether the site is registered, or was found to have no match."""
        return self.result(site).status in ("registered", "no_match")

    def result(self, site: Site) -> SiteResult:
        """The site's status and figures, as its folder now holds them."""
        paths: dict[str, Any] = {role: getattr(site, role) for role in INPUTS}
        result = SiteResult(site.name, self.site_folder(site), settings=site.settings, **paths)
        if site.problem:
            return replace(result, status="failed", message=site.problem)
        try:
            reported = _reported(result)
        except InputError as error:
            return replace(result, status="failed", message=str(error))
        if reported is None and site.name in self.failures:
            return replace(result, status="failed", message=self.failures[site.name])
        return reported or replace(result, message="It has not been run yet.")


def is_batch(folder: Path) -> bool:
    return (folder / BATCH_FILE).is_file()


def is_batch_file(path: Path) -> bool:
    """Whether a file with one of a batch's names is NeuroReg's, as far as its folder tells."""
    return starts_with(path.with_name(BATCH_FILE), FORMAT)


def list_sites(folder: Path) -> list[SiteResult]:
    """The sites of a batch, worst first: those with no result, then by grade and error."""

    def rank(result: SiteResult) -> tuple[int, int, bool, float]:
        status, grade = get_args(Status).index(result.status), _GRADES.get(result.grade, 2)
        return status, grade, result.error_um is not None, -(result.error_um or 0)

    batch = Batch.load(folder)
    return sorted(map(batch.result, batch.sites), key=rank)


def _is_in(path: Path, folder: Path) -> bool:
    spellings = os.path.abspath, os.path.realpath
    return any(Path(spell(path)).is_relative_to(spell(folder)) for spell in spellings)


@contextmanager
def _moving(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot move {folder}: {error.strerror}. Close its files in other programs."
        ) from error


def _site(saved: dict[str, Any], folder: Path) -> Site:
    near = saved.get("relative", {})
    paths: dict[str, Any] = {
        role: located(saved[role], near.get(role), None, folder).path
        for role in INPUTS
        if role in saved
    }
    settings, problem = saved_settings(saved["settings"]), str(saved["problem"])
    return Site(
        str(saved["name"]),
        settings=settings,
        problem=problem,
        candidate=saved.get("candidate"),
        **paths,
    )


def _reported(result: SiteResult) -> SiteResult | None:
    """`result` with the status and figures that its folder holds, or None if it holds none."""
    with reading(result.folder / REPORT_FILE):
        prepare_reading(result.folder)
        path = latest(result.folder / REPORT_FILE)
        if not path.exists():
            if not latest(result.folder / REGISTRATION_FILE).exists():
                return None
            message = "Its review left too few matches for a warp. Add some in napari."
            return replace(result, status="no_match", message=message)
        report = json.loads(path.read_bytes())
        registered = report["status"] == "registered"
        error_um, significance = (report[key] for key in ("error_um", "significance"))
        grade, trusted = report.get("grade"), report.get("trusted_fraction")
        return replace(
            result,
            status="registered" if registered else "no_match",
            message="" if registered else str(report["verdict"]),
            error_um=None if error_um is None else float(error_um),
            matches=int(report["matches"]),
            significance=None if significance is None else float(significance),
            warnings=tuple(map(str, report["warnings"])),
            grade=None if grade is None else str(grade),
            trusted_fraction=None if trusted is None else float(trusted),
        )
