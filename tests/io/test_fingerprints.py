"""Which changes to a file its fingerprint notices, and which it does not."""

import os
import shutil

import numpy as np
import pytest

from napari_neuroreg.io.protection import fingerprints
from napari_neuroreg.io.protection.fingerprints import (
    declare_unchanged,
    fingerprint,
    migrated,
    only_times_differ,
    same_content,
)

TABLE = b"id,y,x\n1,2,3\n2,4,5\n"
#: What version 2 of a result holds for the table with Windows's line ends, and for 40 MB of zeros.
SAVED_TABLE, SAVED_ZEROS = "dbd6678056ae33658a8f8349b59c9017", "074cd259395a2b9fad991183a97bfe40"


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprints, "user_cache_path", lambda *_, **__: tmp_path / "cache")


def zeros(path, size):
    with path.open("wb") as handle:
        handle.truncate(size)
    return path


def poke(path, start):
    with path.open("r+b") as handle:
        handle.seek(start)
        handle.write(b"\1")


def test_every_edit_of_a_large_file_is_noticed_but_not_a_copy(tmp_path):
    path = zeros(tmp_path / "volume.raw", 40_000_000)
    before = fingerprint(path)
    assert same_content(before, SAVED_ZEROS)
    os.utime(path, (1, 1))
    assert fingerprint(path) == fingerprint(shutil.copyfile(path, tmp_path / "copy.raw")) == before
    for start in np.random.default_rng(0).integers(40_000_000, size=5):
        poke(path, start)
        earlier, before = before, fingerprint(path)
        assert not same_content(earlier, before)


def test_a_large_file_is_read_again_only_once_it_was_written(tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprints, "_CLOCK_STEP_S", -1.0)
    path = zeros(tmp_path / "volume.raw", 40_000_000)
    os.utime(path, (1, 1))
    before = fingerprint(path)
    with monkeypatch.context() as patch:
        patch.delattr(fingerprints, "_all_bytes")
        assert fingerprint(path) == before
    poke(path, 20_000)
    assert not same_content(fingerprint(path), before)


@pytest.mark.skipif(os.name != "posix", reason="needs sparse files")
def test_a_huge_file_with_another_time_is_changed_until_the_user_says_otherwise(tmp_path):
    path = zeros(tmp_path / "volume.raw", 2**36)
    os.utime(path, (1, 1))
    before = fingerprint(path)
    path = path.rename(tmp_path / "moved.raw")
    assert fingerprint(path) == before
    os.utime(path, (2, 2))
    assert not same_content(fingerprint(path), before)
    assert only_times_differ(before, path)
    declare_unchanged(before, path)
    assert fingerprint(path) == before
    poke(path, 20_000)
    assert not same_content(fingerprint(path), before)
    poke(path, 0)
    os.utime(path, (1, 1))
    assert not same_content(fingerprint(path), before)
    assert not only_times_differ(before, path)
    path.unlink()


@pytest.mark.parametrize("end", [b"\n", b"\r\n", b"\r"])
def test_a_table_is_the_same_with_other_line_ends(tmp_path, end):
    path = tmp_path / "cells.csv"
    path.write_bytes(TABLE)
    before = fingerprint(path)
    for text in (TABLE, TABLE.rstrip(), b"\xef\xbb\xbf" + TABLE):
        path.write_bytes(text.replace(b"\n", end))
        assert fingerprint(path) == before == migrated(SAVED_TABLE, path)
    path.write_bytes(TABLE.replace(b"5", b"6"))
    assert not same_content(fingerprint(path), before)
    assert migrated(SAVED_TABLE, path) == SAVED_TABLE


def test_line_ends_count_in_a_file_that_is_not_text(tmp_path):
    (tmp_path / "a.npy").write_bytes(b"\r\n")
    (tmp_path / "b.npy").write_bytes(b"\n")
    assert fingerprint(tmp_path / "a.npy") != fingerprint(tmp_path / "b.npy")
