"""Telling whether a site is still what was registered, without reading a terabyte.

Only content counts, not paths or dates, so a study that is copied to another disk is unchanged.
"""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...io.base.failures import reading, require_file
from ...io.cells.suite2p import suite2p_planes
from .sites import Site

#: A file of up to their product, 4 MB, is read whole; a larger one in so many even samples.
_SAMPLES, _SAMPLE_BYTES = 64, 2**16
#: Of a folder, so many entries are listed, and so many of those are sampled.
_LISTED, _SAMPLED_FILES = 20_000, 32
#: What file managers leave in any folder that they show.
_LITTER = (".DS_Store", "._", "Thumbs.db", "desktop.ini")


def site_fingerprint(site: Site, of_content: Callable[[Path], str]) -> str:
    """Changes with anything that changes the result. `of_content` is `content_fingerprint`."""
    options = {name: value for name, value in site.options.items() if name != "device"}
    if site.settings.model and Path(site.settings.model).is_absolute():
        options["model"] = of_content(Path(site.settings.model))
    return digest(options, {role: of_content(path) for role, path in site.inputs.items()})


def content_fingerprint(path: Path) -> str:
    """Of a file or a folder. Raises `InputError` if it cannot be read."""
    with reading(path):
        if path.is_dir():
            return _of_folder(path)
        require_file(path)
        # Which of stat.npy's cells count is in the file beside it.
        return _of_folder(path.parent) if suite2p_planes(path) else _of_file(path)


def digest(*values: object) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:32]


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
