"""Windows refuses to replace a file that any program has open. Here that refusal is injected."""

import errno
import math
from pathlib import Path

import pytest

from napari_neuroreg import InputError
from napari_neuroreg.io.writing.atomic import atomic_write
from napari_neuroreg.io.writing.folders import finish_replacing, replacing

NAMES = ("cells.csv", "report.json")


@pytest.fixture
def refusals(monkeypatch):
    """For each file name, how many more tries to replace it will fail."""
    left, replace = {}, Path.replace

    def replace_unless_open(source, target):
        if left.get(target.name):
            left[target.name] -= 1
            error = PermissionError(errno.EACCES, "Access is denied")
            error.winerror = 5
            raise error
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", replace_unless_open)
    return left


def save(folder, text):
    with replacing(folder, NAMES) as staging:
        for name in NAMES:
            (staging / name).write_text(text, "utf-8")


def contents(folder):
    return {path.name: path.read_text("utf-8") for path in folder.iterdir()}


def test_a_file_that_is_being_read_is_replaced_a_moment_later(tmp_path, refusals):
    save(tmp_path, "earlier")
    refusals["report.json"] = 2
    save(tmp_path, "new")
    assert contents(tmp_path) == dict.fromkeys(NAMES, "new")
    refusals["cells.csv"] = 2
    with atomic_write(tmp_path / "cells.csv") as temporary:
        temporary.write_text("newer", "utf-8")
    assert contents(tmp_path) == {"cells.csv": "newer", "report.json": "new"}


def test_a_table_that_stays_open_is_named_and_the_save_ends_once_it_is_closed(tmp_path, refusals):
    save(tmp_path, "earlier")
    refusals["cells.csv"] = math.inf
    with pytest.raises(InputError, match=r"cells\.csv: it is read-only or open in another program"):
        save(tmp_path, "new")
    refusals.clear()
    finish_replacing(tmp_path)
    assert contents(tmp_path) == dict.fromkeys(NAMES, "new")
