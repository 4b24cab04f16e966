import subprocess
import sys

from napari_neuroreg.io.images.ome_tiff import write_image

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
    "numba",
}


def test_registering_two_tiffs_imports_no_slow_library_that_it_does_not_use(plane_scene, tmp_path):
    write_image(tmp_path / "moving.tif", plane_scene.moving)
    write_image(tmp_path / "fixed.tif", plane_scene.fixed)
    words = "-X", "importtime", "-m", "napari_neuroreg", "register"
    files = tmp_path / "moving.tif", tmp_path / "fixed.tif", "--out", tmp_path / "result"
    run = subprocess.run([sys.executable, *words, *files], capture_output=True, check=True)
    imported = {line.split("|")[-1].strip() for line in run.stderr.decode().splitlines()}
    assert "napari_neuroreg.methods.matching.lightglue" in imported
    assert imported & SLOW == set()
