"""Telling whether a site is still what was registered.

Only content counts, not paths or dates, so a study that is copied to another disk is unchanged.
"""

import hashlib
import itertools
import json
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from ...inputs.section_sources import list_sections
from ...io.cells.suite2p import suite2p_planes
from ...io.failures import reading, require_file
from ...io.protection.fingerprints import earlier_fingerprints, fingerprint
from .sites import Site

#: Sets a site's fingerprint apart from one of format 1, which took in every file of a folder.
_PREFIX = "2:"
#: How format 1 sampled: the pieces of a file, and the listed and sampled entries of a folder.
_SAMPLES, _SAMPLE_BYTES = 64, 2**16
_LISTED, _SAMPLED_FILES = 20_000, 32
_LITTER = (".DS_Store", "._", "Thumbs.db", "desktop.ini")


class Fingerprints:
    """The fingerprints of one run's sites. An input that they share is read once."""

    def __init__(self) -> None:
        self.of_content = cache(content_fingerprint)
        self._earlier = cache(earlier_fingerprints)
        self._of_content_1 = cache(_format_1)

    def of(self, site: Site) -> str:
        """A fingerprint that changes with anything that changes the result. Raises `InputError`."""
        return _PREFIX + _of_site(site, self.of_content)

    def known_as(self, site: Site, saved: dict[str, list[str]]) -> list[str]:
        """The names that `saved` lists under this site's fingerprint, in any format."""
        names = saved.get(self.of(site), [])
        # No earlier format had sites with sections.
        if saved and not names and site.settings.section_um is None:
            model = Path(site.settings.model or "")
            paths = list({*site.inputs.values(), *[model] * model.is_absolute()})
            for marks in itertools.product(*map(self._earlier, paths)):
                of_content = dict(zip(paths, marks, strict=True)).__getitem__
                names = names or saved.get(_PREFIX + _of_site(site, of_content), [])
        if names or all(mark.startswith(_PREFIX) for mark in saved):
            return names
        return saved.get(_of_site(site, self._of_content_1), [])


def content_fingerprint(path: Path) -> str:
    """The fingerprint of a file or folder. Raises `InputError` if it is empty or unreadable."""
    with reading(path):
        if not path.is_dir():
            require_file(path)
    return fingerprint(path)


def _of_site(site: Site, of_content: Callable[[Path], str]) -> str:
    options = {name: value for name, value in site.options.items() if name != "device"}
    if site.settings.model and Path(site.settings.model).is_absolute():
        options["model"] = of_content(Path(site.settings.model))
    if site.candidate is not None:
        options["candidate"] = site.candidate
    marks = {}
    for role, path in site.inputs.items():
        files = _section_files(site, role)
        own = {name: of_content(file) for name, file in files.items()}
        marks[role] = digest(own) if files else of_content(path)
    return digest(options, marks)


def _section_files(site: Site, role: str) -> dict[str, Path]:
    """The files of an input that is a folder of sections, by name. Nothing else in it counts."""
    how, path = site.settings.reading("fixed"), site.inputs[role]
    if how.section_um is None or not role.startswith("fixed") or not path.is_dir():
        return {}
    return list_sections(path, how, how.section_um, role == "fixed_cells").files


def digest(*values: object) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:32]


def _format_1(path: Path) -> str:
    with reading(path):
        if path.is_dir():
            return _of_folder(path)
        return _of_folder(path.parent) if suite2p_planes(path) else _of_file(path)


def _of_file(path: Path) -> str:
    size = path.stat().st_size
    count = min(_SAMPLES, size // _SAMPLE_BYTES + 1)
    hashed = hashlib.sha256()
    with path.open("rb") as handle:
        for start in np.linspace(0, max(size - _SAMPLE_BYTES, 0), count).astype(np.int64).tolist():
            handle.seek(start)
            hashed.update(handle.read(_SAMPLE_BYTES))
    return digest(size, hashed.hexdigest())


def _of_folder(folder: Path) -> str:
    entries, files = [folder], []
    for entry in entries:
        if entry.is_file():
            files.append(entry)
        elif entry.is_dir() and len(entries) < _LISTED:
            inside = sorted(e for e in entry.iterdir() if not e.name.startswith(_LITTER))
            entries += inside[: _LISTED - len(entries)]
    listing = [(file.relative_to(folder).as_posix(), file.stat().st_size) for file in files]
    return digest(listing, [_of_file(file) for file in files[:: len(files) // _SAMPLED_FILES + 1]])
