import tracemalloc

import numpy as np
import pytest
import SimpleITK as sitk

from napari_neuroreg.io.exchange.itk_field import write_field
from napari_neuroreg.model import Cancelled, Grid, InputError, Progress

GRIDS = [Grid((150, 130), (0.5, 0.8), (10, -20)), Grid((9, 40, 50), (2, 0.5, 0.8), (4, 10, -20))]


def bend(points):
    return 0.9 * points + np.sin(np.roll(points, 1, axis=1) / 9) + np.arange(points.shape[1])


@pytest.mark.parametrize("suffix", [".mha", ".nrrd", ".nii", ".nii.gz"])
@pytest.mark.parametrize("grid", GRIDS, ids=["2D", "3D"])
def test_simpleitk_maps_points_as_we_do(tmp_path, grid, suffix):
    path = tmp_path / f"field{suffix}"
    write_field(path, bend, grid)
    transform = sitk.DisplacementFieldTransform(sitk.ReadImage(path))
    points = np.random.default_rng(0).uniform(*grid.bounds, (50, grid.ndim))
    mapped = [transform.TransformPoint(point[::-1].tolist())[::-1] for point in points]
    np.testing.assert_allclose(mapped, bend(points), atol=0.01)
    assert list(tmp_path.iterdir()) == [path]


def test_memory_does_not_grow_with_the_grid(tmp_path):
    tracemalloc.start()
    write_field(tmp_path / "field.mha", np.negative, Grid((20, 300, 300), (1, 1, 1), (0, 0, 0)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "field.mha").stat().st_size / 10


def test_refusals_and_cancelling_leave_nothing_behind(tmp_path):
    with pytest.raises(InputError, match=r"\.mha"):
        write_field(tmp_path / "field.tif", bend, GRIDS[0])
    with pytest.raises(InputError, match="more than is free"):
        write_field(tmp_path / "field.mha", bend, Grid((10**5,) * 3, (1, 1, 1), (0, 0, 0)))
    progress = Progress()
    progress.cancel()
    with pytest.raises(Cancelled):
        write_field(tmp_path / "field.nii.gz", bend, GRIDS[0], progress)
    assert not list(tmp_path.iterdir())
