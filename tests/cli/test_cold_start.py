import subprocess
import sys

from napari_neuroreg import Progress
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.methods.matching.semantic import DEFAULT_BACKBONE
from napari_neuroreg.methods.nets.hub import fetch

SLOW = {
    "transformers",
    "torch._dynamo",
    "sympy",
    "scipy.stats",
    "dask",
    "zarr",
    "pandas",
    "h5py",
    "napari",
}


def test_registering_two_tiffs_imports_no_slow_library_that_it_does_not_use(plane_scene, tmp_path):
    fetch(DEFAULT_BACKBONE, Progress())
    write_image(tmp_path / "moving.tif", plane_scene.moving)
    write_image(tmp_path / "fixed.tif", plane_scene.fixed)
    words = "-X", "importtime", "-m", "napari_neuroreg", "register"
    files = tmp_path / "moving.tif", tmp_path / "fixed.tif", "--out", tmp_path / "result"
    run = subprocess.run([sys.executable, *words, *files], capture_output=True, check=True)
    imported = {line.split("|")[-1].strip() for line in run.stderr.decode().splitlines()}
    assert "napari_neuroreg.methods.nets.dinov2" in imported
    assert imported & SLOW == set()
