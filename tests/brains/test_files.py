"""Volumes and meshes as other programs save them."""

import gzip

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from napari_neuroreg import InputError, Progress
from napari_neuroreg.brains.brain import Space, Volume
from napari_neuroreg.brains.formats.surfaces import read_mesh, read_values, write_mesh, write_values
from napari_neuroreg.brains.formats.volumes import read_volume, write_volume
from napari_neuroreg.brains.inputs import open_brain

#: Where the middle of a scanned head lies, as it does not in a template.
C_RAS = np.array([12.0, -25.0, 31.0])


@given(
    st.integers(0, 100),
    st.sampled_from(["a.nii", "a.nii.gz", "a.mgz", "a.mgh"]),
    st.sampled_from(["u1", "i2", "u2", "i8", "f4", "f8"]),
)
def test_a_volume_keeps_its_values_and_its_place(tmp_path_factory, seed, name, dtype):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("volume") / name
    linear = Rotation.random(rng=rng).as_matrix() * rng.choice([-2, 0.5, 3], 3)
    affine = nibabel.affines.from_matvec(linear, rng.normal(0, 50, 3))
    data = rng.integers(0, 200, (3, 4, 5)).astype(dtype)
    write_volume(path, Volume(data, Space(data.shape, affine)))
    found = read_volume(path)
    np.testing.assert_array_equal(found.data, data)
    np.testing.assert_allclose(found.space.affine, affine, atol=1e-3)


def test_scaling_byte_order_one_frame_and_a_lone_qform_make_no_difference(tmp_path):
    affine = nibabel.affines.from_matvec(np.diag([-2.0, 2, 3]), [5, 6, 7])
    data = np.arange(60.0).reshape(3, 4, 5) / 7
    image = nibabel.Nifti2Image(data[..., None], None, nibabel.Nifti2Header(endianness=">"))
    image.set_data_dtype(">i2")
    image.set_qform(affine, "scanner")
    image.to_filename(tmp_path / "T1.NII")
    found = read_volume(tmp_path / "T1.NII")
    np.testing.assert_allclose(found.data, data, atol=1e-3)
    np.testing.assert_allclose(found.space.affine, affine)


@pytest.mark.parametrize("kind", ["footer", "no footer", "gifti", "gifti with VolGeom"])
def test_a_mesh_in_freesurfers_coordinates_lands_in_its_volume(pair, paths, tmp_path, kind):
    volume, mesh = pair.fixed.volume, pair.fixed.cortex.mesh
    affine = nibabel.affines.from_matvec(np.eye(3), C_RAS) @ volume.space.affine
    image = nibabel.Nifti1Image(volume.data, affine).as_reoriented([[0, -1], [2, 1], [1, -1]])
    image = nibabel.MGHImage(image.get_fdata(dtype="f4"), image.affine)
    header, true = image.header, mesh.vertices + C_RAS
    to_tkr = header.get_vox2ras_tkr() @ np.linalg.inv(image.affine)
    stored = nibabel.affines.apply_affine(to_tkr, true).astype("f4")
    file = tmp_path / ("lh.white.gii" if "gifti" in kind else "lh.white")
    if "gifti" in kind:
        notes = {f"VolGeomC_{a}": str(v) for a, v in zip("RAS", header["Pxyz_c"], strict=True)}
        arrays = [
            nibabel.gifti.GiftiDataArray(stored, "pointset", meta=notes if "Vol" in kind else None),
            nibabel.gifti.GiftiDataArray(mesh.faces.astype("i4"), "triangle"),
        ]
        nibabel.GiftiImage(darrays=arrays).to_filename(file)
    else:
        footer = {"head": [2, 0, 20], "valid": "1  # volume info valid", "filename": "T1.mgz"}
        footer |= {"volume": image.shape, "voxelsize": header["delta"], "cras": header["Pxyz_c"]}
        footer |= dict(zip(("xras", "yras", "zras"), header["Mdc"], strict=True))
        footer = footer if kind == "footer" else None
        nibabel.freesurfer.write_geometry(file, stored, mesh.faces, volume_info=footer)
    progress, parts = Progress(), {"surface": file, "sphere": paths["fixed_sphere"]}
    brain, _ = open_brain(image, parts, "fixed", progress)
    np.testing.assert_allclose(brain.cortex.mesh.vertices, true, atol=0.01)
    assert bool(progress.warnings) == (kind in ("no footer", "gifti"))


@given(st.integers(0, 10_000), st.sampled_from(range(6)))
def test_a_damaged_file_is_read_or_refused_by_name(pair, tmp_path_factory, seed, kind):
    rng, cortex = np.random.default_rng(seed), pair.fixed.cortex
    name, write, held, read = [
        ("a.nii", write_volume, pair.fixed.volume, read_volume),
        ("a.mgh", write_volume, pair.fixed.volume, read_volume),
        ("a.gii", write_mesh, cortex.mesh, read_mesh),
        ("a.white", write_mesh, cortex.mesh, read_mesh),
        ("a.annot", write_values, cortex.labels, read_values),
        ("a.curv", write_values, cortex.labels, read_values),
    ][kind]
    path = tmp_path_factory.mktemp("damaged") / name
    write(path, held)
    whole = path.read_bytes()
    path.write_bytes(whole[: rng.integers(len(whole) // 2)])
    with pytest.raises(InputError, match=name):
        read(path)
    garbled = np.frombuffer(whole, "u1").copy()
    garbled[rng.integers(0, 120, 4)] = rng.integers(0, 256, 4)
    path.write_bytes(garbled.tobytes())
    try:
        read(path)
    except InputError as error:
        assert name in str(error)


def test_a_gifti_file_that_was_unzipped_under_its_old_name_opens(paths, tmp_path):
    text = paths["fixed_surface"].read_bytes()
    for name, content in (("a.gii.gz", text), ("b.gii", gzip.compress(text))):
        (tmp_path / name).write_bytes(content)
        assert len(read_mesh(tmp_path / name).vertices) == 2000
