import json
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
import scipy

from napari_neuroreg import InputError, Registration
from napari_neuroreg.brains.formats.surfaces import read_mesh, read_values, write_mesh, write_values
from napari_neuroreg.io.tables.tables import read_table

from .conftest import neuroreg

SAMPLE = Path(__file__).parent / "data" / "brain-v1"


def run(*arguments):
    outcome = neuroreg(*arguments)
    assert outcome.exit_code == 0, outcome.output


def test_points_are_array_indices_both_ways(pair, folder, tmp_path):
    vertices = pair.moving.cortex.mesh.vertices[::40]
    indices = pair.moving.volume.space.to_indices(vertices)
    np.savetxt(tmp_path / "a.csv", indices, delimiter=",", header="z,y,x", comments="")
    run("map-points", folder, tmp_path / "a.csv", "--out", tmp_path / "b.csv")
    run("map-points", folder, tmp_path / "b.csv", "--out", tmp_path / "c.csv", "--inverse")
    there, back = (
        np.transpose([table.text(axis) for axis in "zyx"]).astype(float)
        for table in (read_table(tmp_path / name) for name in ("b.csv", "c.csv"))
    )
    landed = pair.fixed.volume.space.to_world(there)
    assert np.median(np.linalg.norm(landed - pair.truth(vertices), axis=1)) < 1.0
    np.testing.assert_allclose(back, indices, atol=0.02)


@pytest.mark.parametrize("name", ["lh.white", "white.surf.gii", "white.gii.gz"])
def test_a_mesh_is_carried_and_carried_back(pair, folder, tmp_path, name):
    mesh = pair.moving.cortex.mesh
    write_mesh(tmp_path / name, mesh)
    there, back = tmp_path / f"there.{name}", tmp_path / f"back.{name}"
    run("warp", folder, tmp_path / name, "--out", there)
    run("warp", folder, there, "--out", back, "--inverse")
    misses = np.linalg.norm(read_mesh(there).vertices - pair.truth(mesh.vertices), axis=1)
    assert np.median(misses) < 1.0
    np.testing.assert_array_equal(read_mesh(there).faces, mesh.faces)
    np.testing.assert_allclose(read_mesh(back).vertices, mesh.vertices, atol=0.1)


@pytest.mark.parametrize("name", ["lh.aparc.annot", "parcels.label.gii"])
def test_labels_on_vertices_land_on_the_other_mesh_with_their_names(pair, folder, tmp_path, name):
    write_values(tmp_path / name, pair.moving.cortex.labels)
    run("warp", folder, tmp_path / name, "--out", tmp_path / f"there.{name}")
    found = read_values(tmp_path / f"there.{name}")
    names = [int(found.table[key][0]) for key in found.values.tolist()]
    assert np.mean(names == pair.fixed.cortex.labels.values) > 0.97


def test_a_label_volume_keeps_its_values_and_takes_the_other_header(pair, folder, tmp_path):
    own, other = pair.moving.volume.space, pair.fixed.volume.space

    def octants(points):
        return ((points > 0) @ (1, 20, 3000) + 7).astype(np.int16)

    def centres(space):
        return space.to_world(np.moveaxis(np.indices(space.shape), 0, -1))

    nibabel.MGHImage(octants(pair.truth(centres(own))), own.affine).to_filename(tmp_path / "a.mgz")
    run("warp", folder, tmp_path / "a.mgz", "--labels", "--out", tmp_path / "b.nii.gz")
    found, brain = nibabel.load(tmp_path / "b.nii.gz"), pair.fixed.volume.data > 50
    nearest = own.to_world(np.rint(own.to_indices(pair.back(centres(other)))))
    labels, true = np.asarray(found.dataobj), octants(pair.truth(nearest))
    np.testing.assert_allclose(found.affine, other.affine)
    assert labels.dtype == np.int16 and set(labels[brain]) == set(true.ravel())
    assert np.mean(labels[brain] == true[brain]) > 0.95


def test_itk_applies_the_exported_field_to_the_nifti_files(pair, paths, folder, tmp_path):
    import SimpleITK as itk

    run("export", folder, "--format", "itk-field", "--out", tmp_path / "field.nii.gz")
    field = itk.Cast(itk.ReadImage(tmp_path / "field.nii.gz"), itk.sitkVectorFloat64)
    moving, fixed = (itk.ReadImage(paths[role]) for role in ("moving", "fixed"))
    theirs = itk.Resample(moving, fixed, itk.DisplacementFieldTransform(field))
    ours, brain = nibabel.load(folder / "warped.nii.gz").get_fdata(), pair.fixed.volume.data > 50
    assert np.abs(itk.GetArrayFromImage(theirs).T - ours)[brain].mean() < 1.0
    assert scipy.stats.pearsonr(ours[brain], pair.fixed.volume.data[brain])[0] > 0.85


def test_what_cannot_be_carried_is_refused(pair, result, folder, tmp_path):
    mesh = pair.moving.cortex.mesh
    with pytest.raises(InputError, match=r"lies outside moving\.nii\.gz"):
        result.warp((mesh.vertices + 500, mesh.faces))
    with pytest.raises(InputError, match="has values for 5 vertices"):
        result.warp(np.arange(5))
    for arguments, words in (
        (("warp", folder, folder / "warped.surf.gii"), "a mesh is saved as .gii"),
        (("export", folder, "--format", "bigwarp"), "needs landmarks or cells"),
        (("trace", folder), "show no cells to trace"),
    ):
        outcome = neuroreg(*arguments, "--out", tmp_path / "out.csv")
        assert (outcome.exit_code, words in outcome.output) == (2, True)
    assert not list(tmp_path.iterdir())


def test_a_result_of_format_1_opens_whole_and_saves_the_same(tmp_path):
    expected = json.loads((SAMPLE / "expected.json").read_text())
    Registration.load(SAMPLE).save(tmp_path)
    for result in map(Registration.load, (SAMPLE, tmp_path)):
        np.testing.assert_allclose(result.map_points(expected["from"]), expected["to"], atol=1e-4)
        assert result.warp(np.arange(len(expected["rows"]))).tolist() == expected["rows"]
        assert result.quality.error_um == pytest.approx(expected["error_um"])
        assert result.warp().sum() == pytest.approx(expected["warped_sum"], rel=1e-4)


def test_what_format_2_saved_maps_alike():
    loaded = Registration.load(SAMPLE.with_name("brain-v2"))
    points = [[5, 5, 5], [12, 9, 14]]
    np.testing.assert_allclose(
        loaded.map_points(points), Registration.load(SAMPLE).map_points(points)
    )


def test_a_surface_is_an_input_too(paths, folder):
    outcome = neuroreg("warp", folder, paths["moving_surface"], "--out", paths["fixed_surface"])
    assert (outcome.exit_code, "is an input" in outcome.stderr) == (2, True)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [('"version": 1', '"version": 99', "newer"), ('"world"', '"word"', "damaged")],
)
def test_a_newer_or_damaged_result_is_refused(tmp_path, old, new, words):
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    file = tmp_path / "registration.json"
    file.write_text(file.read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        Registration.load(tmp_path)


def test_without_nibabel_points_map_and_volumes_name_the_extra(paths):
    code = f"""
import sys
sys.modules["nibabel"] = None
from napari_neuroreg import Registration
print(Registration.load({str(SAMPLE)!r}).map_points([[5, 5, 5]]).shape, "torch" in sys.modules)
Registration.load({str(SAMPLE)!r}).warp({str(paths["moving"])!r})
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "(1, 3) False\n"
    assert 'pip install "napari-neuroreg[brains]"' in done.stderr.splitlines()[-1]
