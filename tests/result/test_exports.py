import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from typer.testing import CliRunner

from napari_neuroreg import FitError, InputError, Progress
from napari_neuroreg.cli import app
from napari_neuroreg.geometry.slab import Slab
from napari_neuroreg.geometry.transforms import sample
from napari_neuroreg.model import Image, Side, State
from napari_neuroreg.result.files.exports import export, import_landmarks

from ..workflows.review.scenes import truthful


@pytest.fixture(scope="module")
def registration():
    return truthful()


@pytest.fixture(scope="module")
def in_volume(registration):
    """The same plane, as the section at 9 µm of a volume that brightens with depth."""
    plane = registration.fixed.image
    volume = Image(plane.data * np.arange(1, 9, dtype="f4")[:, None, None], (3.0, *plane.spacing))
    slab = Slab.flat(volume.grid, 9.0, 3.0)
    matches = replace(registration.matches, fixed=slab.surface.lift(registration.matches.fixed))
    side = Side("block", volume.grid, slab.project(volume), volume)
    return replace(registration, fixed=side, slab=slab, matches=matches)


def resampled_by_itk(image, field_file):
    source = sitk.GetImageFromArray(np.asarray(image.data))
    source.SetSpacing(image.spacing[::-1])
    field = sitk.ReadImage(field_file)
    transform = sitk.DisplacementFieldTransform(sitk.Image(field))
    return sitk.GetArrayFromImage(sitk.Resample(source, field, transform, sitk.sitkLinear))


def assert_alike(image, expected):
    both = (image != 0) & (expected != 0) & np.isfinite(expected)
    assert both.mean() > 0.4
    assert np.percentile(np.abs(image - expected)[both], 99) < 0.02 * expected[both].std()


@pytest.mark.parametrize("inverse", [False, True])
def test_simpleitk_warps_with_the_field_as_we_do(registration, inverse, tmp_path):
    export(registration, "itk-field", tmp_path / "field.mha", inverse=inverse)
    export(registration, "warped", tmp_path / "warped.tif", inverse=inverse)
    image = (registration.fixed if inverse else registration.moving).image
    ours = tifffile.imread(tmp_path / "warped.tif")
    assert_alike(resampled_by_itk(image, tmp_path / "field.mha"), ours)


def test_the_field_of_a_volume_pulls_it_onto_the_imaged_plane(in_volume, tmp_path):
    export(in_volume, "itk-field", tmp_path / "field.nrrd")
    (plane,) = resampled_by_itk(in_volume.fixed.volume, tmp_path / "field.nrrd")
    points = in_volume.transform(in_volume.moving.grid.points())
    assert_alike(plane, sample(in_volume.fixed.volume, points))


@pytest.mark.parametrize("case", ["registration", "in_volume"])
def test_landmarks_come_back_from_bigwarp_with_their_states(case, request, tmp_path):
    result = request.getfixturevalue(case)
    result = result.with_matches(result.matches.with_state([3], State.REJECTED))
    export(result, "bigwarp", tmp_path / "landmarks.csv")
    back = import_landmarks(result, tmp_path / "landmarks.csv", Progress())
    np.testing.assert_allclose(back.fixed, result.matches.fixed)
    np.testing.assert_array_equal(back.kept, result.matches.kept)


def test_landmarks_of_other_images_are_refused_or_warned_of(registration, in_volume, tmp_path):
    export(registration, "bigwarp", tmp_path / "2d.csv")
    with pytest.raises(InputError, match="pairs 2D with 2D points"):
        import_landmarks(in_volume, tmp_path / "2d.csv", Progress())
    (tmp_path / "far.csv").write_text("Pt-0,true,1,1,9000,1\nPt-1,true,5,5,5,5\n")
    import_landmarks(registration, tmp_path / "far.csv", progress := Progress())
    assert progress.warnings[0].startswith("1 of the 2 landmarks in far.csv lie outside")


def test_the_report_is_one_file_in_which_names_stay_text(in_volume, tmp_path):
    name = "<script>alert(1)</script>.tif"
    result = replace(in_volume, moving=replace(in_volume.moving, name=name), notes=(name,))
    result = result.with_matches(result.matches.with_state([1, 2], State.REJECTED))
    export(result, "report", tmp_path / "report.html")
    page, tags, parser = (tmp_path / "report.html").read_text("utf-8"), [], HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.append(tag)
    parser.feed(page)
    assert "script" not in tags and tags.count("figure") == 7
    assert set(re.findall(r'(?:href|src)="(.{5})', page)) == {"data:"}
    for fact in ("2 were rejected", "fitted to 78 pairs", f"{result.quality.error_um:.2f} µm"):
        assert fact in page


@pytest.mark.parametrize("kind", ["itk-field", "warped", "report"])
def test_no_old_warp_is_exported_once_every_match_is_rejected(registration, kind, tmp_path):
    _ = registration.transform
    matches = registration.matches.with_state(registration.matches.ids, State.REJECTED)
    out = tmp_path / ("out.mha" if kind == "itk-field" else "out.tif")
    with pytest.raises(FitError, match="at least 3 matches"):
        export(registration.with_matches(matches), kind, out)
    assert not list(tmp_path.iterdir())


def test_an_input_is_never_written_over(registration, tmp_path):
    (path := tmp_path / "moving.tif").write_bytes(b"pixels")
    with pytest.raises(InputError, match="is an input"):
        export(
            replace(registration, moving=replace(registration.moving, path=path)), "warped", path
        )
    assert path.read_bytes() == b"pixels"


@pytest.mark.parametrize(
    ("options", "name", "status", "text"),
    [
        ("bigwarp", "landmarks.csv", 0, "Wrote"),
        ("itk-field", "field.nii.gz", 0, "Wrote"),
        ("matches", "matches.csv", 0, "Wrote"),
        ("report", "report.html", 0, "Wrote"),
        ("warped --inverse", "warped.ome.tif", 0, "Wrote"),
        ("elastix", "out.txt", 2, "must be one of table, anndata, nwb, bigwarp"),
        ("itk-field", "field.txt", 2, ".mha"),
        ("bigwarp --inverse", "landmarks.csv", 2, "leave it out"),
        ("cells", "cells.csv", 2, "cells"),
        ("cell-labels", "labels.tif", 2, "cells"),
    ],
)
def test_the_command(registration, options, name, status, text, tmp_path):
    registration.save(tmp_path / "result")
    arguments = [str(tmp_path / "result"), "--out", str(tmp_path / name), "--format"]
    outcome = CliRunner().invoke(app, ["export", *arguments, *options.split()])
    assert (outcome.exit_code, text in outcome.output) == (status, True), outcome.output
    assert (tmp_path / name).exists() == (status == 0)
