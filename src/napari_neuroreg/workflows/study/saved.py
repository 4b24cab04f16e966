"""What a study is opened from: the list of its results, its decisions, and what was measured.

These are `study.json`, `decisions.json` and `brightness.json`. They carry a format version, and
every later release opens them. Decisions find their cells by position, so they survive Suite2p's
renumbering.
"""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...io.failures import reading, require_file
from ...io.limits import MAX_TABLE_BYTES, check_limit
from ...io.writing.atomic import atomic_write
from ...model import Array, InputError
from . import STUDY_FILE
from .brightness import Brightness
from .linking.decisions import Mark, StudyDecisions

DECISIONS_FILE, BRIGHTNESS_FILE = "decisions.json", "brightness.json"
FORMAT, VERSION = "napari-neuroreg study", 1
_BRIGHTNESS_FORMAT, _BRIGHTNESS_VERSION = "napari-neuroreg study brightness", 1
_DECISIONS_FORMAT, _DECISIONS_VERSION = "napari-neuroreg study decisions", 1


def is_study(path: Path) -> bool:
    """Whether this is a study's folder, or its `study.json`."""
    return (path if path.name == STUDY_FILE else path / STUDY_FILE).is_file()


def write_contents(
    path: Path, folder: Path, results: Sequence[Path], names: Mapping[str, str]
) -> None:
    """Each result is listed from `folder` and from the root, so either of them may be moved."""
    saved = {
        "format": FORMAT,
        "version": VERSION,
        "results": [
            {"relative": _relative(result, folder), "absolute": str(result.resolve())}
            for result in results
        ],
        "names": dict(names),
    }
    with atomic_write(path) as temporary:
        temporary.write_text(json.dumps(saved, indent=1) + "\n", "utf-8")


def read_contents(folder: Path) -> tuple[list[Path], dict[str, str]]:
    """The folders of the results, and the names that were given to datasets, by fingerprint."""
    path = folder / STUDY_FILE
    if not path.exists():
        raise InputError(f"{folder} has no {STUDY_FILE}. Give the --out folder of `neuroreg link`.")
    saved, results = _read_versioned(path, FORMAT, VERSION), []
    with reading(path):
        for result in saved["results"]:
            places = (folder / result["relative"]).resolve(), Path(result["absolute"])
            if not any(place.is_dir() for place in places):
                raise InputError(
                    f"The study in {folder} needs the result {places[1]}, which is gone. Put it "
                    "back, or run `neuroreg link` again with the same --out; decisions are kept."
                )
            results.append(next(place for place in places if place.is_dir()))
        return results, {mark: str(name) for mark, name in saved["names"].items()}


def write_decisions(path: Path, decisions: StudyDecisions) -> None:
    saved: dict[str, object] = {"format": _DECISIONS_FORMAT, "version": _DECISIONS_VERSION}
    for name, groups in vars(decisions).items():
        saved[name] = [[mark._asdict() for mark in group] for group in sorted(map(sorted, groups))]
    with atomic_write(path) as temporary:
        temporary.write_text(json.dumps(saved) + "\n", "utf-8")


def read_decisions(path: Path) -> StudyDecisions:
    """None are decided where there is no file. Raises `InputError` for one that is damaged."""
    if not path.exists():
        return StudyDecisions()
    saved = _read_versioned(path, _DECISIONS_FORMAT, _DECISIONS_VERSION)
    with reading(path):
        confirmed, apart = (
            frozenset(frozenset(_mark(**cell) for cell in group) for group in saved[name])
            for name in ("confirmed", "apart")
        )
    return StudyDecisions(confirmed, apart)


def write_brightness(path: Path, measured: Mapping[str, Brightness]) -> None:
    """Kept so that a study can be reviewed, and its tables written, away from its volumes."""

    def listed(values: Array) -> object:
        return np.where(np.isfinite(values), values, np.array(None)).tolist()

    datasets = {
        key: {
            "channels": own.channels,
            "means": listed(own.means),
            "backgrounds": listed(own.backgrounds),
        }
        for key, own in measured.items()
    }
    saved = {"format": _BRIGHTNESS_FORMAT, "version": _BRIGHTNESS_VERSION, "datasets": datasets}
    with atomic_write(path) as temporary:
        temporary.write_text(json.dumps(saved) + "\n", "utf-8")


def read_brightness(path: Path) -> dict[str, Brightness]:
    """Nothing where the file is absent or damaged: the images are then measured again."""
    with suppress(InputError), reading(path):
        saved = _read_versioned(path, _BRIGHTNESS_FORMAT, _BRIGHTNESS_VERSION)["datasets"]
        return {
            key: Brightness(
                tuple(own["channels"]), *(np.array(own[n], float) for n in ("means", "backgrounds"))
            )
            for key, own in saved.items()
        }
    return {}


def _mark(dataset: str, cell_id: str, pixel: list[float]) -> Mark:
    return Mark(str(dataset), str(cell_id), tuple(np.asarray_chkfinite(pixel, float).tolist()))


def _read_versioned(path: Path, kind: str, latest: int) -> dict[str, Any]:
    """Raises `InputError` for a file that is damaged, foreign or from a later release."""
    check_limit(path, require_file(path), MAX_TABLE_BYTES, "bytes", "It is no part of a study.")
    with reading(path):
        saved = json.loads(path.read_bytes())
        if not isinstance(saved, dict) or saved.get("format") != kind:
            raise InputError(f"{path} was not written by `neuroreg link`. Use another folder.")
        if saved["version"] > latest:
            raise InputError(f"{path} comes from a later release. Upgrade napari-neuroreg.")
    return saved


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:
        # On Windows there is no way from one drive to another.
        return str(path.resolve())
