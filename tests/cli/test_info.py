import json
import os
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from typer.testing import CliRunner

from napari_neuroreg import Progress, Settings
from napari_neuroreg.cli import app
from napari_neuroreg.inputs.description import describe
from napari_neuroreg.inputs.sources import Source

STACK = np.random.default_rng(0).integers(0, 4000, (5, 2, 32, 48), np.uint16)


def neuroreg(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def info(*arguments):
    return json.loads(neuroreg("info", *arguments, "--json").stdout)


@pytest.fixture
def scenes(tmp_path):
    path = tmp_path / "[red]µ.ome.tif"
    sizes = {"PhysicalSizeY": 0.5, "PhysicalSizeX": 0.25}
    with tifffile.TiffWriter(path, ome=True) as tiff:
        names = {"Name": "cortex", "Channel": {"Name": ["DAPI", "GCaMP"]}}
        tiff.write(STACK, photometric="minisblack", metadata={"axes": "ZCYX"} | sizes | names)
        tiff.write(STACK[0, 0], metadata={"Name": "overview"})
    return path


def test_an_image_as_json_and_as_text(scenes):
    assert info(scenes, "--scene", 0) == {
        "kind": "volume",
        "shape": [2, 5, 32, 48],
        "axes": "CZYX",
        "spacing_um": [None, 0.5, 0.25],
        "channels": 2,
        "scenes": 2,
        "cells": 0,
        "warnings": [],
    }
    assert info(scenes, "--scene", 1)["spacing_um"] == [None, None]
    shown = neuroreg("info", scenes)
    for words in ("[red]µ.ome.tif", "? x 0.5 x 0.25 µm", "1: GCaMP", "1: overview, 32 x 48"):
        assert words in shown.stdout
    assert "Scene 0 is used" in shown.stderr


def test_tables_and_label_images_are_counted(tmp_path, monkeypatch):
    (tmp_path / "cells.csv").write_text("z,y,x\n1,2,3\n4,5,6\n7,8,9\n")
    table = info(tmp_path / "cells.csv")
    assert [table[key] for key in ("kind", "axes", "cells", "channels")] == ["cells", "ZYX", 3, 0]
    labels = np.kron(np.arange(1, 13).reshape(3, 4), np.pad(np.ones((8, 8), int), 4))
    tifffile.imwrite(tmp_path / "masks.tif", labels.astype(np.uint16))
    masks = info(tmp_path / "masks.tif")
    assert [masks[key] for key in ("kind", "shape", "cells")] == ["cells", [48, 64], 12]
    monkeypatch.setattr("napari_neuroreg.inputs.description._MAX_COUNTED_PIXELS", 100)
    assert info(tmp_path / "masks.tif") == masks | {"cells": None}


@pytest.mark.parametrize("role", ["moving", "fixed"])
def test_a_side_is_read_with_the_warnings_that_were_shown(tmp_path, scenes, role):
    tifffile.imwrite(tmp_path / "bare.tif", STACK, photometric="minisblack")
    for path in (scenes, tmp_path / "bare.tif"):
        source, progress = Source.open(path, Settings().reading(role)), Progress()
        source.sides(progress)
        assert list(describe(source).warnings) == progress.warnings
        assert set() < set(info(path)["warnings"]) <= set(progress.warnings)


def test_what_cannot_be_read_is_one_error(scenes):
    for arguments, words in (
        ([scenes.with_name("b")], "not exist"),
        ([scenes, "--scene", 2], "0 to 1"),
    ):
        outcome = neuroreg("info", *arguments)
        assert outcome.exit_code == 2 and words in outcome.stderr


@pytest.mark.parametrize("encoding", ["ascii", "gbk"])
def test_any_console_will_do_and_nothing_heavy_is_loaded(scenes, encoding):
    script = """
import sys
from contextlib import suppress
from napari_neuroreg.cli import main
for sys.argv[1:] in (["info", sys.argv[1]], ["register", "--help"]):
    with suppress(SystemExit):
        main()
assert not {"torch", "napari", "dask", "zarr", "h5py"} & set(sys.modules)
"""
    environment = os.environ | {"PYTHONIOENCODING": encoding}
    run = subprocess.run(
        [sys.executable, "-c", script, scenes], env=environment, capture_output=True
    )
    assert run.returncode == 0, run.stderr
    assert b"0.25 um" in run.stdout and b"um per pixel" in run.stdout
