"""The results that were last opened or saved in the dock, as a list in the user's own folder."""

import json
from contextlib import suppress
from pathlib import Path

from ...io.writing.atomic import atomic_write
from ...model import InputError
from .autosave import autosave_root

FORMAT_VERSION = 1
_KEPT = 12


def recent_results() -> list[Path]:
    """Their folders, the latest first. Some may have gone, or lie on a disk that is unplugged."""
    # The list is a convenience, so one that cannot be read counts as empty.
    with suppress(OSError, ValueError, KeyError, TypeError):
        return list(map(Path, json.loads(_file().read_text("utf-8"))["folders"]))
    return []


def remember(folder: Path) -> None:
    """Put a folder at the head of the list."""
    folders = list(dict.fromkeys([folder.absolute(), *recent_results()]))[:_KEPT]
    with suppress(OSError, InputError), atomic_write(_file()) as temporary:
        saved = {"version": FORMAT_VERSION, "folders": list(map(str, folders))}
        temporary.write_text(json.dumps(saved, indent=1), "utf-8")


def _file() -> Path:
    return autosave_root().with_name("recent.json")
