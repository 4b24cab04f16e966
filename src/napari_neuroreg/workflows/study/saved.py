"""What a study is opened from: the list of its results, its decisions, and what was measured.

These are `study.json`, `decisions.json` and `brightness.json`. They carry a format version, and
every later release opens them. A decision finds its dataset by content and its cell by position, so
it survives new names, another order of the datasets, and Suite2p's renumbering. A study refuses to
open if one of its result folders now holds a registration of other data.
"""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...io.failures import reading, require_file
from ...io.limits import MAX_TABLE_BYTES, check_limit
from ...io.tables.tables import read_table
from ...io.writing.atomic import atomic_write
from ...io.writing.folders import latest, prepare_reading
from ...model import ROLES, Array, InputError
from ...model.decisions import (
    DIFFERENT_NEURONS,
    SAME_NEURON,
    Anchor,
    Decision,
    anchors_of,
    decisions_from_json,
    decisions_to_json,
)
from ...model.markers import STUDY_FILE
from ...result.apply.brightness import Brightness
from ...result.core.provenance import mostly_coincide, relative
from .contents import Content, find_contents
from .datasets import StudyNetwork, Use
from .decisions import StudyDecisions
from .pairs import Pair

DECISIONS_FILE, BRIGHTNESS_FILE = "decisions.json", "brightness.json"
POSITIONS_FILE = "positions.csv"
#: Version 2 added the content of each result's two sides.
FORMAT, VERSION = "napari-neuroreg study", 2
_BRIGHTNESS_FORMAT, _BRIGHTNESS_VERSION = "napari-neuroreg study brightness", 1
#: Version 1 called each dataset by its name, and version 2 describes its content.
_DECISIONS_FORMAT, _DECISIONS_VERSION = "napari-neuroreg study decisions", 2


class SavedStudy(NamedTuple):
    """The content of `study.json`."""

    results: list[Path]
    #: By result, what its two sides held when it was linked. Version 1 lacks that.
    sides: dict[Path, dict[str, Content]]
    #: The names that were given to datasets, by `name_key`.
    names: dict[str, str]


def is_study(path: Path) -> bool:
    """Whether this is a study's folder, or its `study.json`."""
    return latest(path if path.name == STUDY_FILE else path / STUDY_FILE).is_file()


def write_study(
    path: Path, folder: Path, results: Mapping[Pair, Path], names: Mapping[str, str]
) -> None:
    """List each result from `folder` and from the root, so that either of the two may be moved."""
    listed = [
        {
            "relative": relative(result.resolve(), folder.resolve()) or str(result.resolve()),
            "absolute": str(result.resolve()),
            "sides": {role: asdict(Use(pair, role).content) for role in ROLES},
        }
        for pair, result in results.items()
    ]
    _write(path, FORMAT, VERSION, results=listed, names=dict(names))


def read_study(folder: Path) -> SavedStudy:
    """Raises `InputError` if there is no study, or if one of its results is gone."""
    prepare_reading(folder)
    if not latest(path := folder / STUDY_FILE).exists():
        raise InputError(f"{folder} has no {STUDY_FILE}. Give the --out folder of `neuroreg link`.")
    saved, sides = _read_versioned(path, FORMAT, VERSION), {}
    with reading(path):
        for result in saved["results"]:
            places = (folder / result["relative"]).resolve(), Path(result["absolute"])
            if not any(place.is_dir() for place in places):
                raise InputError(
                    f"The study in {folder} needs the result {places[1]}, which is gone. Put it "
                    "back, or run `neuroreg link` again with the same --out; decisions are kept."
                )
            sides[next(filter(Path.is_dir, places))] = _contents(result.get("sides", {}))
        return SavedStudy(list(sides), sides, {k: str(v) for k, v in saved["names"].items()})


def require_same_results(saved: SavedStudy, pairs: Sequence[Pair], folder: Path) -> None:
    """Raise `InputError` for a result that no longer registers the data that was linked."""
    for pair in pairs:
        uses = [Use(pair, role) for role in ROLES]
        sides = saved.sides.get(Path(pair.label), {})
        found = find_contents(sides, [(use.content, use.unedited_px) for use in uses])
        for role, content in sides.items():
            if role not in found and (content.fingerprints or content.cells):
                raise InputError(
                    f"The study in {folder} was linked from another result than {pair.name}. Its "
                    f"{content.name} held other data. Put back the earlier result, or run "
                    "`neuroreg link` again with the same --out; decisions are kept."
                )


def write_decisions(path: Path, decisions: StudyDecisions) -> None:
    datasets = {key: asdict(content) for key, content in sorted(decisions.contents.items())}
    records = decisions_to_json(decisions.records)
    _write(path, _DECISIONS_FORMAT, _DECISIONS_VERSION, datasets=datasets, decisions=records)


def read_decisions(folder: Path, network: StudyNetwork) -> StudyDecisions:
    """The folder's decisions, placed in `network`. Raises `InputError` for a damaged file."""
    if not (path := folder / DECISIONS_FILE).exists():
        return StudyDecisions().placed(network)
    saved = _read_versioned(path, _DECISIONS_FORMAT, _DECISIONS_VERSION)
    with reading(path):
        if saved["version"] == 1:
            return _from_version_1(saved, folder, network).placed(network)
        records, contents = decisions_from_json(saved["decisions"]), _contents(saved["datasets"])
        if any(anchor.dataset not in contents for anchor in anchors_of(records)):
            raise ValueError("a decision names a dataset that it does not describe")
        return StudyDecisions(records, contents).placed(network)


def _contents(saved: Mapping[str, Any]) -> dict[str, Content]:
    return {
        key: Content(
            str(one["name"]),
            tuple(map(str, one["fingerprints"])),
            bool(one["has_image"]),
            tuple(map(tuple, np.asarray_chkfinite(one["cells"], float).tolist())),
        )
        for key, one in saved.items()
    }


def _from_version_1(saved: dict[str, Any], folder: Path, network: StudyNetwork) -> StudyDecisions:
    """Read decisions that call datasets by name. The saved study says what each name held."""
    records = frozenset(
        Decision(kind, tuple(Anchor.at(c["dataset"], c["pixel"], c["cell_id"]) for c in group))
        for name, kind in (("confirmed", SAME_NEURON), ("apart", DIFFERENT_NEURONS))
        for group in saved[name]
    )
    names, positions = _saved_datasets(folder)
    present = [(dataset.content, dataset.origins_px) for dataset in network.datasets]
    contents = {}
    for name in {anchor.dataset for anchor in anchors_of(records)}:
        decided = np.array([at.pixel for at in anchors_of(records) if at.dataset == name])
        marks = {mark for mark, given in names.items() if given == name}
        content = Content.of(name, marks, False, positions.get(name, decided))
        # The names may have shifted since the decisions were made, which their positions show.
        index = find_contents({name: content}, present).get(name)
        exact = [i for i, (_, pixels) in enumerate(present) if mostly_coincide(decided, pixels)]
        shifted = index is not None and len(exact) == 1
        contents[name] = present[exact[0]][0] if shifted else content
    return StudyDecisions(records, contents)


def _saved_datasets(folder: Path) -> tuple[dict[str, str], dict[str, Array]]:
    """The saved names by `name_key`, and the saved pixel positions of each dataset's cells."""
    names, positions = {}, {}
    with suppress(InputError), reading(folder):
        names = dict(_read_versioned(folder / STUDY_FILE, FORMAT, VERSION)["names"])
    with suppress(InputError):
        table = read_table(latest(folder / POSITIONS_FILE), "dataset", "y_px", "x_px")
        pixels = np.column_stack([table.numbers(f"{axis}_px", blank=True) for axis in "zyx"])
        owners = np.array(table.text("dataset"))
        for name in np.unique(owners).tolist():
            rows = pixels[owners == name]
            positions[name] = rows[:, np.isfinite(rows).all(axis=0)]
    return names, positions


def write_brightness(path: Path, measured: Mapping[str, Brightness]) -> None:
    """Save what was measured, so that the tables can be written again without the volumes."""

    def listed(values: Array) -> object:
        return np.where(np.isfinite(values), values, np.array(None)).tolist()

    datasets = {
        key: {
            "channels": one.channels,
            "means": listed(one.means),
            "backgrounds": listed(one.backgrounds),
        }
        for key, one in measured.items()
    }
    _write(path, _BRIGHTNESS_FORMAT, _BRIGHTNESS_VERSION, datasets=datasets)


def read_brightness(path: Path) -> dict[str, Brightness]:
    """What was measured. It is empty if the file is absent or damaged, to measure again."""
    with suppress(InputError), reading(path):
        saved = _read_versioned(path, _BRIGHTNESS_FORMAT, _BRIGHTNESS_VERSION)["datasets"]
        return {
            key: Brightness(
                tuple(one["channels"]), *(np.array(one[n], float) for n in ("means", "backgrounds"))
            )
            for key, one in saved.items()
        }
    return {}


def _write(path: Path, kind: str, version: int, **parts: object) -> None:
    with atomic_write(path) as temporary:
        temporary.write_text(
            json.dumps({"format": kind, "version": version, **parts}) + "\n", "utf-8"
        )


def _read_versioned(path: Path, kind: str, newest: int) -> dict[str, Any]:
    """Raises `InputError` for a file that is damaged, foreign or from a later release."""
    path = latest(path)
    check_limit(path, require_file(path), MAX_TABLE_BYTES, "bytes", "It is no part of a study.")
    with reading(path):
        saved = json.loads(path.read_bytes())
        if not isinstance(saved, dict) or saved.get("format") != kind:
            raise InputError(f"{path} was not written by `neuroreg link`. Use another folder.")
        if saved["version"] > newest:
            raise InputError(f"{path} comes from a later release. Upgrade napari-neuroreg.")
    return saved
