"""Fingerprints, and what the gate takes for a part of an input."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from napari_neuroreg import InputError
from napari_neuroreg.io.protection.fingerprints import fingerprint
from napari_neuroreg.io.protection.gate import Gate

#: For each kind of input: its files, its path, a file that is read, and one that is not.
INPUTS = {
    "sections": ("z0.tif z1.tif z2.tif", "", "z1.tif", "notes.csv"),
    "channels": ("c0/z0.tif c0/z1.tif c1/z0.tif c1/z1.tif", "", "c1/z0.tif", "c1/notes.csv"),
    "zarr": ("v/zarr.json v/0/zarr.json v/0/c/0/0", "v", "v/0/c/0/0", "notes.csv"),
    "suite2p": ("stat.npy iscell.npy F.npy", "stat.npy", "iscell.npy", "warped.ome.tif"),
    "suite2p above": (
        "a.tif b.tif plane0/stat.npy plane0/ops.npy",
        "",
        "plane0/ops.npy",
        "plane0/cells.csv",
    ),
    "bruker": ("scan.xml a_1.tif a_2.tif", "", "a_2.tif", "warped.ome.tif"),
    "scanimage": ("m_1_001.tif m_1_002.tif", "m_1_001.tif", "m_1_002.tif", "m_2_001.tif"),
}


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


@pytest.mark.parametrize("kind", INPUTS)
def test_an_input_is_the_files_that_are_read(tmp_path, kind):
    names, given, read, unread = INPUTS[kind]
    folder = tmp_path / "data"
    for name in names.split():
        write(folder / name, f'SI.VERSION filename="a_1.tif" filename="a_2.tif" {name} 1')
    before = fingerprint(folder / given)
    for _ in range(2):
        Gate([folder / given]).allow(folder / unread)
        write(folder / unread, "mine")
    write(folder / "result" / "registration.json", "{}")
    write(folder / "result" / "warped.ome.tif", "ours")
    (tmp_path / "link").hardlink_to(folder / read)
    for out in (folder / read, tmp_path / "link"):
        with pytest.raises(InputError, match="is an input"):
            Gate([folder / given], overwrite=True).allow(out)
    copy = shutil.copytree(folder, tmp_path / "copy", copy_function=shutil.copyfile)
    assert fingerprint(copy / given) == before
    write(copy / read, (copy / read).read_text()[:-1] + "2")
    assert fingerprint(copy / given) != before


def test_writers_that_share_a_folder_all_succeed(tmp_path):
    def save(number):
        with Gate().replacing(tmp_path, [f"{number}.swc"], bool, print) as new:
            (new.staging / f"{number}.swc").write_text(str(number))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(save, range(40)))
    assert {path.read_text() for path in tmp_path.glob("*.swc")} == set(map(str, range(40)))
