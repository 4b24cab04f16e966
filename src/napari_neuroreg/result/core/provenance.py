"""The files that a result was made from: what they held, and where they are now."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy

from ...io.protection.fingerprints import fingerprint, migrated, only_times_differ, same_content
from ...io.protection.gate import Gate, starts_with
from ...model import ROLES, Array, InputError, InputFile, Settings, Side
from ...model.markers import BATCH_FILE, REGISTRATION_FILE
from .cell_edits import SAME_PX, SAME_UM
from .result import Result

#: Settings that choose another image of the same file.
_PICKS = ("moving_plane", "moving_scene", "fixed_scene")
#: Beside registration.json, the files that a result is opened from.
_SAVED_PARTS = re.compile(r"(matched|outlines)-(moving|fixed)\.(ome\.tif|npy)|surfaces\.npz", re.I)
_SAVED_FORMATS = ("registration", "brain registration", "batch", "study", "study decisions")
#: How many folders above a result its study's own folder may lie.
_STUDY_DEPTH = 4
#: Two pictures of one plane correlate better than this, however the reading has been refined.
_SAME_PICTURE = 0.98


def stamped(side: Side, parts: Mapping[str, Path] | None = None) -> Side:
    """`side` with a fingerprint of each of its files and of `parts`, where it has none yet."""
    paths = {"source": side.path, "cells": side.cells and side.cells.path, **(parts or {})}
    files = {kind: file for kind, file in side.files.items() if paths.get(kind, True)}
    for kind, path in paths.items():
        if isinstance(path, Path) and not (kind in files and _is_at(files[kind], path)):
            known = (file for file in files.values() if file.path == path.absolute())
            files[kind] = next(known, None) or InputFile(path.absolute(), _fingerprint(path))
    return side if files == side.files else replace(side, files=files)


def _is_at(file: InputFile, path: Path) -> bool:
    # A relative path was made absolute when it was stamped, and the process may have moved since.
    return file.path.parts[-len(path.parts) :] == path.parts if path.parts else True


def _fingerprint(path: Path) -> str | None:
    with suppress(InputError):
        return fingerprint(path)
    return None


def has_changed(side: Side, kind: str = "source") -> bool:
    """Whether a file of `side` is there, but no longer holds what was registered."""
    return any(map(_has_changed, side.files_of(kind)))


def _has_changed(file: InputFile) -> bool:
    now = file.fingerprint and _fingerprint(file.path)
    return now is not None and not same_content(now, file.fingerprint)


def require_unchanged(side: Side, kind: str = "source") -> None:
    """Raise `InputError` if it `has_changed`, or if it is no longer read as it was then.

    Call this before reading an input again.
    """
    for file in side.files_of(kind):
        _require_unchanged(file)


def _require_unchanged(file: InputFile) -> None:
    if not _has_changed(file):
        if file.check is not None:
            file.check()
        return
    if file.fingerprint and only_times_differ(file.fingerprint, file.path):
        raise InputError(
            f"{file.path} may have changed since it was registered: its time of change differs, "
            "and it is too large to compare in full. If it was only copied, run `neuroreg "
            "unchanged` on the result's folder. Otherwise register again."
        )
    raise InputError(
        f"{file.path} has changed since it was registered. Put back the file that was registered, "
        "or register again."
    )


def require_unchanged_if_input(result: Result, path: Path) -> None:
    """Raise `InputError` if `path` is one of the two registered images, and has changed since."""
    for side in (result.moving, result.fixed):
        require_unchanged_if_source(side, path)


def require_unchanged_if_source(side: Side, path: Path) -> None:
    """Raise `InputError` if `path` is the image of `side`, and has changed since."""
    with suppress(OSError):
        if side.path is not None and not side.cells_only and path.samefile(side.path):
            require_unchanged(side)


def relative(path: Path, folder: Path) -> str | None:
    """`path` relative to `folder`, with forward slashes. None between two drives of Windows."""
    with suppress(ValueError):
        return Path(os.path.relpath(path, folder)).as_posix()
    return None


def located(path: str, way: str | None, mark: str | None, folder: Path) -> InputFile:
    """Find an input that was at `path`, and at the relative path `way` from its result.

    The result is now in `folder`, and `mark` is the input's saved fingerprint. A copy that came
    along with the result is taken before the original, if it is unchanged.
    """
    # A result that was set aside lies one folder deeper than it was saved.
    bases = Path(os.path.abspath(folder)), folder.resolve(), folder.resolve().parent  # noqa: PTH100
    near = [Path(os.path.normpath(base / way)) for base in bases] if way else []
    # Of several spellings of one place, the saved one is kept.
    spelt = {os.path.realpath(p): p for p in (*near[1::-1], Path(path)) if _exists(p)}
    places = sorted(spelt.values(), key=Path(path).__eq__)
    if places == [Path(path)] or (places and mark is None):
        return InputFile(places[0], mark and migrated(mark, places[0]), tuple(places[1:]))
    # With neither a fingerprint nor a relative path, as in format 1, the name has to do.
    guesses = (*near[2:], *(_by_tail(path, bases[0]) if mark or not way else ()))
    candidates = dict.fromkeys([*places, *filter(_exists, guesses)])
    fitting = (place for place in candidates if mark is None or _holds(place, mark))
    best = next(fitting, places[0] if places else Path(path))
    copies = tuple(place for place in places if place != best)
    return InputFile(best, mark and migrated(mark, best), copies)


def _holds(path: Path, mark: str) -> bool:
    return same_content(_fingerprint(path), migrated(mark, path))


def _by_tail(path: str, folder: Path) -> Iterator[Path]:
    """The end of `path`, longest first, below each folder that may be the study's."""
    parts = [part for part in re.split(r"[/\\]", path)[1:] if part]
    for start in range(len(parts)):
        for above in (folder, *folder.parents[:_STUDY_DEPTH]):
            yield above.joinpath(*parts[start:])


def _exists(path: Path) -> bool:
    return os.path.exists(path)  # noqa: PTH110 - never raises


def input_paths(result: Result) -> list[Path]:
    """Every file or folder that `result` was made from, and their known copies."""
    files = [file for role in ROLES for file in getattr(result, role).files.values()]
    return [path for file in files for path in (file.path, *file.copies)]


def allow_writing(result: Result | None, *outputs: Path, reads: Path | None = None) -> None:
    """The gate for files that a user names outright. Raises `InputError` for one that must stay.

    Those are the inputs of `result`, the file that the writer `reads`, and any saved result.
    """
    Gate([reads, *(input_paths(result) if result else ())]).allow(*outputs)
    for out in outputs:
        real = Path(os.path.realpath(out))
        saved = any(starts_with(real, f'"napari-neuroreg {kind}"') for kind in _SAVED_FORMATS)
        named = real.name.lower() in (REGISTRATION_FILE, BATCH_FILE)
        named = named or bool(_SAVED_PARTS.fullmatch(real.name))
        if saved or (named and _exists(real.with_name(REGISTRATION_FILE))):
            raise InputError(
                f"{out} is an input: a saved result, batch or study is opened from it. Write to "
                "another name."
            )


def same_images(earlier: Result, moving: Side, fixed: Side, settings: Settings) -> bool:
    """Whether these sides show what `earlier` registered, wherever the files now lie."""
    picks = [[getattr(own, name) or 0 for name in _PICKS] for own in (earlier.settings, settings)]
    return (
        picks[0] == picks[1]
        and _same_image(earlier.moving, moving)
        and _same_image(earlier.fixed, fixed)
    )


def same_inputs(earlier: Result, later: Result) -> bool:
    """Whether the files that go with the images, such as their cells, are the same too."""
    if not same_images(earlier, later.moving, later.fixed, later.settings):
        return False
    for old, new in ((earlier.moving, later.moving), (earlier.fixed, later.fixed)):
        for kind in {*old.files, *new.files} - {"source"}:
            if kind not in old.files or kind not in new.files:
                return False
            marks = old.files[kind].fingerprint, new.files[kind].fingerprint
            if all(marks) and not same_content(*marks):
                return False
    return True


def same_cell_file(old: Side, new: Side) -> bool:
    """Whether the cells of both sides are known to come from files of the same content."""
    return same_content(old.cells_fingerprint, new.cells_fingerprint)


def shows_other_data(old: Side, new: Side) -> bool:
    """Whether `new` comes from another file than `old`, and shows other tissue or another day.

    A file that was saved again, or whose cells were curated, still shows the same data.
    """
    if not (old.fingerprint and new.fingerprint) or same_content(old.fingerprint, new.fingerprint):
        return False
    if not (old.cells_only or new.cells_only):
        return not _same_picture(old, new)
    if not (old.cells_only and new.cells_only and old.cells and new.cells):
        return False
    pixels = old.grid.to_pixels(old.cells.centres), new.grid.to_pixels(new.cells.centres)
    return not mostly_coincide(*pixels, SAME_UM / new.grid.spacing[-1])


def mostly_coincide(pixels: Array, others: Array, within_px: float = SAME_PX) -> bool:
    """Whether over half of the shorter of two (n, d) lists of positions are in the longer one."""
    few, many = sorted((pixels, others), key=len)
    if not len(few) or few.shape[1] != many.shape[1]:
        return False
    return bool(np.mean(scipy.spatial.KDTree(many).query(few, p=np.inf)[0] <= within_px) > 0.5)


def _same_image(old: Side, new: Side) -> bool:
    # The frame of a series depends on where a run has placed its sections.
    series = "section" in (old.part_name, new.part_name)
    if old.cells_only != new.cells_only or not (series or old.grid.shape == new.grid.shape):
        return False
    if old.fingerprint and new.fingerprint:
        return same_content(old.fingerprint, new.fingerprint)
    # Arrays and results of format 1 are told by what the result holds of them.
    if old.cells_only and old.cells and new.cells and not series:
        return mostly_coincide(
            old.grid.to_pixels(old.cells.centres), new.grid.to_pixels(new.cells.centres)
        )
    return _same_picture(old, new)


def _same_picture(old: Side, new: Side) -> bool:
    if 3 in (old.grid.ndim, new.grid.ndim) or old.image is None or new.image is None:
        return old.name == new.name
    first, second = np.asarray(old.image.data), np.asarray(new.image.data)
    if first.shape != second.shape or (seen := np.isfinite(first + second)).sum() < 2:
        return False
    return bool(np.corrcoef(first[seen], second[seen])[0, 1] > _SAME_PICTURE)
