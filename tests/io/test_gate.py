"""Fingerprints, and what the gate takes for a part of an input."""

import hashlib
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile

from napari_neuroreg import InputError
from napari_neuroreg.io.protection.fingerprints import fingerprint, migrated
from napari_neuroreg.io.protection.gate import Gate

THORLABS = "Experiment.xml ChanA_Preview.tif Image_001_001.raw"
SCANIMAGE = "m_001_001.tif m_001_002.tif"
BLOCKS = "RES(2x2x2)/0/0_0/0_0_0.tif RES(2x2x2)/mdata.bin"
#: For each kind of input: its files, its path, a file that is read, and one that is not.
INPUTS = {
    "sections": ("z0.tif z1.tif z2.tif", "", "z1.tif", "notes.csv"),
    "channels": ("c0/z0.tif c0/z1.tif c1/z0.tif c1/z1.tif", "", "c1/z0.tif", "c1/notes.csv"),
    "zarr": ("v/zarr.json v/0/zarr.json v/0/c/0/0", "v", "v/0/c/0/0", "notes.csv"),
    "suite2p": ("stat.npy iscell.npy F.npy", "stat.npy", "iscell.npy", "warped.ome.tif"),
    "suite2p above": (
        "a.tif b.tif plane0/stat.npy plane0/ops.npy plane0/db.npy",
        "",
        "plane0/db.npy",
        "plane0/cells.csv",
    ),
    "ROIs": ("p1.zip p2.zip", "", "p2.zip", "notes.csv"),
    "bruker": ("scan.xml a_1.tif a_2.tif", "", "a_2.tif", "warped.ome.tif"),
    "a bruker frame": ("scan.xml a_1.tif a_2.tif", "a_1.tif", "scan.xml", "warped.ome.tif"),
    "scanimage": (SCANIMAGE, "m_001_001.tif", "m_001_002.tif", "m_002_001.tif"),
    "thorlabs": (THORLABS, "", "Image_001_001.raw", "notes.csv"),
    "thorlabs XML": (THORLABS, "Experiment.xml", "Image_001_001.raw", "notes.csv"),
    "terafly": (BLOCKS, "", "RES(2x2x2)/mdata.bin", "notes.csv"),
    "OIR": ("a.oir a_00001", "a.oir", "a_00001", "b_00001"),
}
#: The files that version 2 of a result took for the input, where those were not all of them.
IN_VERSION_2 = {
    "suite2p": "iscell.npy stat.npy",
    "suite2p above": "plane0/ops.npy plane0/stat.npy",
    "a bruker frame": "a_1.tif",
    "thorlabs": "ChanA_Preview.tif",
    "thorlabs XML": "Experiment.xml",
    "terafly": "RES(2x2x2)/0/0_0/0_0_0.tif",
    "OIR": "a.oir",
    "zarr": "v/zarr.json v/0/zarr.json v/0/c/0/0",
}
STARTS = {
    "scan.xml": '<PVScan><File filename="a_1.tif"/><File filename="a_2.tif"/></PVScan>',
    "Experiment.xml": "<ThorImageExperiment/>",
    "a.oir": "OLYMPUSRAWFORMAT",
}


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def write_input(folder, kind):
    for name in INPUTS[kind][0].split():
        write(folder / name, STARTS.get(name, name))
        if name.endswith(".tif"):
            software = "SI.VERSION = 1" if kind == "scanimage" else name
            tifffile.imwrite(folder / name, np.zeros((2, 2), "u1"), software=software)


def change(file):
    file.write_bytes(file.read_bytes() + b" ")


@pytest.mark.parametrize("kind", INPUTS)
def test_a_fingerprint_of_version_2_still_knows_its_input(tmp_path, kind):
    names, given, read, _ = INPUTS[kind]
    write_input(tmp_path, kind)
    covered = IN_VERSION_2[kind].split() if kind in IN_VERSION_2 else sorted(names.split())
    contents = [(tmp_path / name).read_bytes() for name in covered]
    hashed = hashlib.sha256(repr(list(map(len, contents))).encode() + b"".join(contents))
    mark = migrated(hashed.hexdigest()[:32], tmp_path / given)
    assert mark == fingerprint(tmp_path / given)
    change(tmp_path / read)
    assert migrated(mark, tmp_path / given) == mark != fingerprint(tmp_path / given)


@pytest.mark.parametrize("kind", INPUTS)
def test_an_input_is_the_files_that_are_read(tmp_path, kind):
    _, given, read, unread = INPUTS[kind]
    folder = tmp_path / "data"
    write_input(folder, kind)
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
    change(copy / read)
    assert fingerprint(copy / given) != before


def test_writers_that_share_a_folder_all_succeed(tmp_path):
    def save(number):
        with Gate().replacing(tmp_path, [f"{number}.swc"], bool, print) as new:
            (new.staging / f"{number}.swc").write_text(str(number))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(save, range(40)))
    assert {path.read_text() for path in tmp_path.glob("*.swc")} == set(map(str, range(40)))
