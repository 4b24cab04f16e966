"""Files past the limits, and headers that lie, are refused in a process that has little memory."""

import json
import re
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image as Picture

from napari_neuroreg.io import limits

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")

STACK = np.arange(5 * 32 * 48, dtype=np.uint16).reshape(5, 32, 48)
CAPPED_READER = """
import json, pathlib, resource, sys
import psutil, zarr
from napari_neuroreg.io.images.recordings import read_recording
from napari_neuroreg.io.cells.points import read_points
from napari_neuroreg.model import InputError, Reading
from napari_neuroreg.inputs.prepare import prepare

cap = psutil.Process().memory_info().vms + 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
said = {}
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        read_points(path) if path.suffix == ".csv" else prepare(read_recording(path), Reading())
    except InputError as error:
        said[path.name] = str(error)
print(json.dumps(said))
"""


def tiff_claiming(data, tags, **options):
    def write(path):
        tifffile.imwrite(path, data, metadata=None, **options)
        with tifffile.TiffFile(path, mode="r+") as tiff:
            for page in list(tiff.pages):
                for name, value in tags.items():
                    page.tags[name].overwrite(value, dtype=4)

    return write


def square(side):
    return dict.fromkeys(["ImageWidth", "ImageLength", "RowsPerStrip"], side)


def ome_claiming(attribute):
    def write(path):
        tifffile.imwrite(path, STACK, ome=True, metadata={"axes": "ZYX"})
        xml = re.sub(rf'{attribute}="\d+"', f'{attribute}="1000000000"', tifffile.tiffcomment(path))
        tifffile.tiffcomment(path, xml)

    return write


def huge_png(path):
    Picture.fromarray(STACK[0]).save(path)
    data = bytearray(path.read_bytes())
    struct.pack_into(">2I", data, 16, 10**5, 10**5)
    struct.pack_into(">I", data, 29, zlib.crc32(data[12:29]))
    path.write_bytes(data)


def huge_jpeg(path):
    Picture.new("L", (48, 32)).save(path)
    data = bytearray(path.read_bytes())
    struct.pack_into(">2H", data, data.index(b"\xff\xc0") + 5, 60_000, 60_000)
    path.write_bytes(data)


def store(shape, chunks):
    return lambda path: zarr.create_array(path, shape=shape, chunks=chunks, dtype="u2")


def long_table(path):
    with path.open("wb") as handle:
        handle.truncate(2**32)


IMAGEJ = "ImageJ=1.54\nimages=1000000000\nslices=1000000000\n"
V3DRAW = b"raw_image_stack_by_hpengL" + struct.pack("<h4i", 2, *[30_000] * 3, 1) + bytes(99)
FILES = {
    "raw.tif": (tiff_claiming(STACK[0], square(16_000)), "cut off or damaged"),
    "packed.tif": (tiff_claiming(STACK[0], square(60_000), compression="zlib"), "limit is 268,"),
    "movie.tif": (tiff_claiming(STACK, square(16_000), compression="zlib"), "damaged|header"),
    "tiles.tif": (
        tiff_claiming(STACK[0], {"TileWidth": 2**17, "TileLength": 2**17}, tile=(16, 16)),
        "bytes in one strip",
    ),
    "imagej.tif": (tiff_claiming(STACK, {}, description=IMAGEJ), "cut off or damaged"),
    "depth.ome.tif": (ome_claiming("SizeZ"), "planes; the limit"),
    "width.ome.tif": (ome_claiming("SizeX"), "planes; the limit"),
    "count.ome.tif": (ome_claiming("PlaneCount"), "planes; the limit"),
    "huge.png": (huge_png, "10,000,000,000 pixels"),
    "huge.jpg": (huge_jpeg, "3,600,000,000 pixels"),
    "huge.v3draw": (lambda path: path.write_bytes(V3DRAW), "does not fit the shape"),
    "plane.zarr": (store((10**6, 10**6), (100, 100)), "pixels to hold"),
    "crumbs.zarr": (store((16_000, 16_000), (1, 1)), "256,000,000 chunks"),
    "slab.zarr": (store((100, 100), (10**5, 10**5)), "bytes in one chunk"),
    "bytes.csv": (long_table, "bytes; the limit"),
    "rows.csv": (lambda path: path.write_text("y,x\n" + "1,2\n" * 2_000_001), "lines; the limit"),
    "columns.csv": (lambda path: path.write_text("y,x" + ",a" * 10**6), "columns; the limit"),
    "ragged.csv": (
        lambda path: path.write_text("y,x" + ",a" * 16_000 + "\n1,2" * 10**5),
        "values; the limit",
    ),
}


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    for name, (write, _) in FILES.items():
        write(folder / name)
    command = [sys.executable, "-c", CAPPED_READER, folder]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    (folder / "bytes.csv").unlink()
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("name", FILES)
def test_refused_within_a_gigabyte(refusals, name):
    assert re.search(rf"{name}.*({FILES[name][1]})", refusals[name])


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[2] / "docs" / "inputs.md").read_text("utf-8")
    stated = [int(n.replace(",", "")) for n in re.findall(r"\| ([\d,]+) \|$", page, re.MULTILINE)]
    assert sorted(stated) == sorted(v for k, v in vars(limits).items() if k.startswith("MAX_"))
