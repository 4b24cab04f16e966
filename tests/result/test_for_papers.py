"""The affine part, the figure, the report's cells, and a warp into the field's own box."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from PIL import Image as Picture

from napari_neuroreg import InputError
from napari_neuroreg.geometry.transforms import Affine
from napari_neuroreg.model import Cells, Grid
from napari_neuroreg.result.files.exports import export

from ..cli.test_commands import neuroreg
from ..workflows.review.scenes import small_pair
from .test_exports import in_volume, registration  # noqa: F401

POINTS = np.array([[30.0, 200.0], [150.0, 40.0], [190.0, 210.0]])


@pytest.mark.parametrize("fixture", ["registration", "in_volume"])
def test_the_affine_part_as_a_matrix_and_for_itk(request, fixture, tmp_path):
    result = request.getfixturevalue(fixture)
    matches = result.matches
    fixed = Affine.fit(matches.moving, matches.fixed)(POINTS)
    for inverse, source, target in ((False, POINTS, fixed), (True, fixed, POINTS)):
        export(result, "affine", tmp_path / "matrix.txt", inverse=inverse, overwrite=True)
        mapped = np.c_[source, np.ones(3)] @ np.loadtxt(tmp_path / "matrix.txt").T
        assert mapped == pytest.approx(np.c_[target, np.ones(3)], abs=0.01)
    moving = np.c_[np.zeros((3, fixed.shape[1] - 2)), POINTS]
    for inverse, source, target in ((False, fixed, moving), (True, moving, fixed)):
        export(result, "itk-affine", tmp_path / "affine.tfm", inverse=inverse, overwrite=True)
        transform = sitk.ReadTransform(tmp_path / "affine.tfm")
        mapped = [transform.TransformPoint(point[::-1].tolist())[::-1] for point in source]
        assert mapped == pytest.approx(target, abs=0.01)


def test_the_figure_has_its_printed_size_and_a_true_scale_bar(registration, tmp_path):  # noqa: F811
    export(registration, "figure", tmp_path / "figure.png", width_mm=50)
    with Picture.open(tmp_path / "figure.png") as figure:
        assert figure.width / figure.info["dpi"][0] * 25.4 == pytest.approx(50, abs=0.05)
        white = (np.asarray(figure) == 255).all(axis=-1)
    assert white[-50].mean() * registration.moving.grid.size_um[1] == pytest.approx(50, abs=0.3)
    export(registration, "figure", tmp_path / "figure.pdf", width_mm=30)
    assert b"/MediaBox [ 0 0 85.0" in (tmp_path / "figure.pdf").read_bytes()
    for name, width_mm in (("figure.jpg", None), ("figure.png", 5000), ("figure.png", np.nan)):
        with pytest.raises(InputError, match=r"\.pdf|--width-mm"):
            export(registration, "figure", tmp_path / name, width_mm=width_mm)


def test_the_report_counts_cells_and_shows_the_most_doubtful(registration, tmp_path):  # noqa: F811
    scene = small_pair()
    own = Cells.at(scene.moving_cells)
    own = replace(own, ids=tuple(f"<i>{name}" for name in own.ids))
    moving = replace(registration.moving, cells=own)
    fixed = replace(registration.fixed, cells=Cells.at(scene.fixed_cells))
    result = replace(registration, moving=moving, fixed=fixed)
    export(result, "report", tmp_path / "report.html")
    page, cells = (tmp_path / "report.html").read_text("utf-8"), result.cells
    assert f"<th>Absent ex vivo</th><td>{(cells.verdict == 'absent').sum()}</td>" in page
    assert f"{cells.expected_false_pairs:.1f} of the {cells.paired.sum()}" in page
    worst = np.where(cells.paired, cells.probability, 2).argmin()
    first = page.split("The most doubtful pairs")[1].split("</figure>")[0]
    assert f"cell &lt;i&gt;{worst}<" in first and f"cell {cells.fixed_ids[worst]}<" in first
    assert "The map of trust" in page and "<i>" not in page


def test_a_movie_is_warped_into_its_own_box_frame_by_frame(registration, tmp_path):  # noqa: F811
    section = Grid((1500, 1400), registration.fixed.grid.spacing, (0.0, 0.0))
    matches = replace(registration.matches, fixed=registration.matches.fixed + np.array([500, 300]))
    fixed = replace(registration.fixed, grid=section, image=None)
    replace(registration, fixed=fixed, matches=matches).save(tmp_path / "result")
    frame = registration.moving.image.data.astype(np.uint16)
    for name, count in (("frame.tif", 1), ("movie.tif", 100)):
        tifffile.imwrite(
            tmp_path / name, np.stack([frame] * count), imagej=True, metadata={"axes": "TYX"}
        )
    neuroreg("warp", tmp_path / "result", tmp_path / "frame.tif", "--out", tmp_path / "whole.tif")
    whole, out = tifffile.imread(tmp_path / "whole.tif"), tmp_path / "box.ome.tif"
    assert whole.shape == section.shape
    tracemalloc.start()
    run = neuroreg("warp", tmp_path / "result", tmp_path / "movie.tif", "--crop", "--out", out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    with tifffile.TiffFile(out) as file:
        movie, ome = file.asarray(), tifffile.xml2dict(file.ome_metadata)
    plane = ome["OME"]["Image"]["Pixels"]["Plane"][-1]
    y, x = (round(plane[f"Position{axis}"] / section.spacing[0]) for axis in "YX")
    assert f"pixel y {y}, x {x} " in run.stdout and movie[0].size < whole.size / 10
    assert np.array_equal(movie[-1], whole[y : y + movie.shape[1], x : x + movie.shape[2]])
    assert movie[-1].sum() == whole.sum() and peak < movie.nbytes
