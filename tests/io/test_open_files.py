"""Files that another program has open, and long paths. Windows's refusals are injected."""

import errno
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest

from napari_neuroreg import InputError
from napari_neuroreg.io.failures import reading
from napari_neuroreg.io.images.hdf5_arrays import open_hdf5
from napari_neuroreg.io.protection.gate import Gate
from napari_neuroreg.io.writing.atomic import atomic_write
from napari_neuroreg.io.writing.folders import finish_replacing, latest, prepare_reading, replacing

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
    monkeypatch.setattr("time.sleep", lambda seconds: None)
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
    prepare_reading(tmp_path)
    assert [latest(tmp_path / name).read_text("utf-8") for name in NAMES] == ["new", "new"]
    refusals.clear()
    finish_replacing(tmp_path)
    assert contents(tmp_path) == dict.fromkeys(NAMES, "new")


def test_an_open_table_is_named_before_the_work(tmp_path, refusals):
    save(tmp_path, "earlier")
    refusals["cells.csv"] = math.inf
    with pytest.raises(InputError, match=r"cells\.csv: it is read-only or open in another program"):
        Gate().claim(tmp_path, NAMES, bool)
    assert contents(tmp_path) == dict.fromkeys(NAMES, "earlier")


def test_a_save_uses_no_longer_path_than_the_early_check(tmp_path, monkeypatch):
    lengths, touch = [], Path.touch

    def measured(path, **options):
        lengths.append(len(str(path)) - len(str(tmp_path)))
        touch(path, **options)

    monkeypatch.setattr(Path, "touch", measured)
    names = ("matched-moving.ome.tif", "no-match-report.json")
    Gate().claim(tmp_path, names, bool)
    checked = max(lengths)
    with (
        Gate().replacing(tmp_path, names, bool, print) as new,
        atomic_write(new.staging / names[0]),
    ):
        pass
    assert max(lengths) == checked <= 66


def test_an_hdf5_file_that_is_being_written_is_called_locked(tmp_path):
    code = (
        "import h5py, sys; f = h5py.File(sys.argv[1], 'w'); f.flush(); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path / "a.nwb"], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(InputError, match="locked by another"), open_hdf5(tmp_path / "a.nwb"):
            pass
        writer.communicate(b"\n")


def test_a_failing_drive_is_not_called_damage():
    with pytest.raises(InputError, match=r"a\.tif cannot be read"), reading("a.tif"):
        raise OSError(errno.EIO, os.strerror(errno.EIO))
