"""The gate that every writer goes through. It knows the inputs, and which files NeuroReg wrote.

An input is never written over, also through a link or under a name that differs only in letter
case. That covers images, cell files, each section of a folder, and a saved result's own
`registration.json` and matched planes. A new TIFF in a folder of sections is refused too, since it
would be read as a section.

For the names that NeuroReg chooses, what is already there decides, before the work starts:

- a file that NeuroReg wrote, and that is as it was written, is replaced;
- one that it wrote, but that has or may have been edited, is first kept in `earlier-N`;
- anyone else's file is refused.

`overwrite` replaces the last two kinds as well. Each folder lists what was written in it, with a
fingerprint of each file, in the hidden `.neuroreg-written.json`. A file that lies beside a result,
but is not in that list, counts as edited. Files with other names are left alone.
"""

import itertools
import json
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from ...model import InputError
from ...model.markers import EARLIER_PREFIX, WRITTEN_FILE
from ..writing.atomic import writing
from ..writing.folders import finish_replacing, replacing, require_writable
from .fingerprints import file_fingerprint, same_content
from .guarded import GuardedInput

FORMAT = "napari-neuroreg written files"
VERSION = 1
#: How many files a message names.
_NAMED = 5

#: Whether an existing file is of NeuroReg's making, edited or not.
Recogniser: TypeAlias = Callable[[Path], bool]


@dataclass
class Replacement:
    """A set of files that is being written."""

    #: Where to write them.
    staging: Path
    #: Why all the files that they replace must be kept, as the start of a sentence; if they must.
    keep_because: str = ""


class Gate:
    """Guards `inputs`, which are files or folders, against what one command or call writes."""

    def __init__(self, inputs: Iterable[Path | None] = (), overwrite: bool = False) -> None:
        self._inputs = [GuardedInput(path) for path in dict.fromkeys(inputs) if path is not None]
        self._overwrite = overwrite

    def allow(self, *paths: Path) -> None:
        """Raise `InputError` if writing one of `paths` would replace or alter an input."""
        for path, source in itertools.product(paths, self._inputs):
            with suppress(OSError):
                source.refuse(path)

    def claim(self, folder: Path, names: Collection[str], ours: Recogniser) -> None:
        """Raise `InputError` now, before the work, for whatever would stop `replacing`."""
        self.allow(*(folder / name for name in names))
        require_writable(folder, names)
        with writing(f"to {folder}", folder):
            finish_replacing(folder)
            self._edited(folder, names, ours)

    @contextmanager
    def replacing(
        self,
        folder: Path,
        names: Collection[str],
        ours: Recogniser,
        warn: Callable[[str], None],
        disposable: Collection[str] = (),
    ) -> Iterator[Replacement]:
        """Replace `names` by the files that the block writes, all or none; the rest of them go.

        `warn` is told where earlier files were kept. The `disposable` names are never worth that.
        """
        self.claim(folder, names, ours)
        with replacing(folder, [*names, WRITTEN_FILE]) as staging:
            replacement = Replacement(staging)
            yield replacement
            new = {name: file_fingerprint(staging / name) for name in _present(staging, names)}
            because = replacement.keep_because
            kept = [name for name in self._edited(folder, names, ours) if name not in disposable]
            kept = [name for name in kept if file_fingerprint(folder / name) != new.get(name)]
            if because and (kept := _present(folder, names)):
                warn(f"{because} The earlier result is now in {_keep(folder, kept)}.")
            elif kept:
                warn(
                    f"{_listed(kept)} in {folder} may have been edited, so what was there is now "
                    f"in {_keep(folder, kept)}."
                )
            others = {name: mark for name, mark in written(folder).items() if name not in names}
            _write_record(staging, others | new)

    def _edited(self, folder: Path, names: Collection[str], ours: Recogniser) -> list[str]:
        """Those of `names` that are to be kept. Raises `InputError` for anyone else's files."""
        for name in names:
            if (folder / name).is_dir():
                raise InputError(f"Cannot write {folder / name}: it is a folder. Move it away.")
        if self._overwrite:
            return []
        present, record = _present(folder, names), written(folder)
        if foreign := [name for name in present if not ours(folder / name)]:
            them = "it" if len(foreign) == 1 else "them"
            raise InputError(
                f"{folder} holds {_listed(foreign)}, which NeuroReg did not write and would "
                f"replace. Write elsewhere, move {them} away, or replace {them} with --overwrite."
            )
        return [name for name in present if not _fits(record, folder / name)]


def written(folder: Path) -> dict[str, str]:
    """The fingerprint that each file had when NeuroReg wrote it; empty where that is unknown."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        saved = json.loads((folder / WRITTEN_FILE).read_bytes())
        if saved["format"] == FORMAT and saved["version"] <= VERSION:
            return dict(saved["files"])
    return {}


def is_as_written(path: Path) -> bool:
    """Whether NeuroReg wrote the file, and it has not changed since."""
    return path.is_file() and _fits(written(path.parent), path)


def _fits(record: dict[str, str], file: Path) -> bool:
    return file.name in record and same_content(str(record[file.name]), file_fingerprint(file))


def starts_with(path: Path, mark: str) -> bool:
    """Whether `path` is a file with `mark` in its first line or two."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as handle:
                return mark.encode() in handle.read(len(mark) + 64)
    return False


def _write_record(folder: Path, files: dict[str, str]) -> None:
    saved = {"format": FORMAT, "version": VERSION, "files": files}
    (folder / WRITTEN_FILE).write_text(json.dumps(saved, indent=1) + "\n", "utf-8")


def _present(folder: Path, names: Collection[str]) -> list[str]:
    return [name for name in names if (folder / name).is_file()]


def _keep(folder: Path, names: list[str]) -> Path:
    """Put files in a new folder too. They stay until replaced, so that a kill splits no result."""
    for number in itertools.count(1):
        place = folder / f"{EARLIER_PREFIX}{number}"
        with suppress(FileExistsError):
            place.mkdir()
            break
    for name in names:
        try:
            (place / name).hardlink_to((folder / name).resolve())
        except (OSError, NotImplementedError):
            shutil.copy2(folder / name, place / name)
    _write_record(place, {name: mark for name, mark in written(folder).items() if name in names})
    return place


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
