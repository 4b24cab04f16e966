import errno
import os
import subprocess
import sys

import pytest

from napari_neuroreg.io.writing.atomic import atomic_write
from napari_neuroreg.model import InputError


@pytest.fixture
def earlier(tmp_path):
    path = tmp_path / "result.ome.tif"
    path.write_text("earlier")
    return path


def test_the_file_changes_only_at_the_end(earlier):
    with atomic_write(earlier) as temporary:
        assert temporary.name.endswith(".ome.tif")
        temporary.write_text("new")
        assert earlier.read_text() == "earlier"
    assert earlier.read_text() == "new"
    assert list(earlier.parent.iterdir()) == [earlier]


@pytest.mark.parametrize(
    ("failure", "raised", "message"),
    [
        (OSError(errno.ENOSPC, "No space"), InputError, r"result\.ome\.tif: the disk is full"),
        (OSError("encoder error"), InputError, "encoder error"),
        (OSError(errno.EROFS, "Read-only"), InputError, "read-only"),
        (KeyboardInterrupt("pressed"), KeyboardInterrupt, "pressed"),
    ],
)
def test_a_failure_leaves_the_earlier_file(earlier, failure, raised, message):
    with pytest.raises(raised, match=message), atomic_write(earlier) as temporary:
        temporary.write_text("half")
        raise failure
    assert earlier.read_text() == "earlier"
    assert list(earlier.parent.iterdir()) == [earlier]


def run_writer(path, before="pass", during="pass"):
    code = (
        "import os, sys\n"
        "from napari_neuroreg.io.writing.atomic import atomic_write\n"
        f"{before}\n"
        "with atomic_write(sys.argv[1]) as temporary:\n"
        "    temporary.write_text('new' * 1000)\n"
        f"    {during}\n"
    )
    return subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)


def test_a_kill_leaves_the_earlier_file_and_the_next_write_tidies_up(earlier):
    with atomic_write(earlier.with_name("other.csv")) as running:
        assert run_writer(earlier, during="os._exit(9)").returncode == 9
        assert earlier.read_text() == "earlier"
        assert len(list(earlier.parent.glob(".part-*"))) == 2
        with atomic_write(earlier.with_name("next.csv")):
            pass
        assert list(earlier.parent.glob(".part-*")) == [running]


@pytest.mark.skipif(os.name != "posix", reason="needs resource limits")
def test_a_write_that_the_system_cuts_short_leaves_the_earlier_file(earlier):
    cap = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert "InputError: Cannot write" in run_writer(earlier, before=cap).stderr
    assert earlier.read_text() == "earlier"
    assert list(earlier.parent.iterdir()) == [earlier]


@pytest.mark.skipif(os.name != "posix", reason="needs resource limits")
def test_a_short_write_of_numpy_is_reported_with_its_true_cause(earlier):
    cap = "import numpy, resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10**4, 10**4))"
    said = run_writer(earlier, before=cap, during="numpy.ones(10**5).tofile(temporary)").stderr
    assert "result.ome.tif: the file is larger than this disk allows" in said.splitlines()[-1]
    assert earlier.read_text() == "earlier"


def test_paths_that_cannot_be_files(earlier):
    for path, message in ((earlier.parent, "is a folder"), (earlier / "a.csv", "is a file")):
        with pytest.raises(InputError, match=message), atomic_write(path):
            pass


def test_the_longest_name_and_new_folders(tmp_path):
    path = tmp_path / "new" / "folder" / ("é" * 125 + ".csv")
    with atomic_write(path) as temporary:
        temporary.write_text("new")
    assert path.read_text() == "new"
