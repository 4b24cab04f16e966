"""A result of version 2 uses its input only if that still gives the pixels that were registered."""

import json
import pickle
from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile

from napari_neuroreg import InputError, Progress, Registration
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.io.protection.fingerprints import earlier_fingerprints
from napari_neuroreg.result.files.storage import reopen_volume, save_registration


def saved_in_version_2(result, folder, role, path, **settings):
    """Save `result` as if the release had read one side from `path`, and open it."""
    result = replace(result, settings=replace(result.settings, **settings))
    save_registration(result, folder, Progress(), outputs=False)
    saved = json.loads((folder / "registration.json").read_text())
    source = {"path": str(path), "relative": None, "fingerprint": earlier_fingerprints(path)[0]}
    saved[role] |= {"path": str(path), "files": {"source": source}}
    del saved["read_earlier"]
    (folder / "registration.json").write_text(json.dumps(saved | {"version": 2}))
    return Registration.load(folder)


def later_file_of_a_set(folder, plane):
    """Two time points. The release read the second file alone."""
    names = "t0.ome.tif", "t1.ome.tif"
    sizes = f'SizeX="{plane.shape[1]}" SizeY="{plane.shape[0]}" SizeZ="1" SizeC="1" SizeT="2"'
    files = "".join(
        f'<TiffData FirstT="{t}" PlaneCount="1"><UUID FileName="{name}">{t}</UUID></TiffData>'
        for t, name in enumerate(names)
    )
    whole = f'<Image><Pixels DimensionOrder="XYZCT" Type="float" {sizes}>{files}</Pixels></Image>'
    schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    for t, text in enumerate((whole, f'<BinaryOnly MetadataFile="{names[0]}" UUID="0"/>')):
        text = f'<OME xmlns="{schema}" UUID="{t}">{text}</OME>'
        tifffile.imwrite(folder / names[t], plane * (t + 1) / 2, description=text, metadata=None)
    return folder / names[1], {}


def areas_of_a_mesoscope(folder, plane):
    """Each area has two depths. The release called the second area's first slice plane 1."""
    field = {"sizeXY": [2, 2], "pixelResolutionXY": plane.shape[::-1]}
    rois = [
        {"zs": depths, "scanfields": [field | {"centerXY": [x, 0]}] * 2, "discretePlaneMode": 1}
        for x, depths in ((-9, [0, 20]), (9, [10, 30]))
    ]
    header = "SI.hRoiManager.mroiEnable = 1\nSI.hStackManager.numSlices = 4\n"
    header += "SI.hStackManager.zs = [0 10 20 30]\n"
    artist = json.dumps({"RoiGroups": {"imagingRoiGroup": {"rois": rois}}})
    tags = {"software": header, "extratags": [("Artist", "s", 0, artist, False)], "metadata": None}
    with tifffile.TiffWriter(folder / "scan.tif") as tiff:
        for page in (plane[::-1], plane, plane[:, ::-1], plane[::-1, ::-1]):
            tiff.write(page, **tags)
    return folder / "scan.tif", {"moving_plane": 1}


def hdf5_with_named_axes(folder, plane):
    """The release took the first axis for the frames, whatever the file called it."""
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("a", data=np.stack([plane] * 20)).attrs["axes"] = "yxt"
    return folder / "a.h5", {}


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (later_file_of_a_set, "whole set"),
        (areas_of_a_mesoscope, "picture"),
        (hdf5_with_named_axes, "shape"),
    ],
)
def test_an_input_that_is_now_read_otherwise_is_not_warped(plane_result, tmp_path, write, cause):
    plane = np.asarray(plane_result.moving.image.data, np.float32)
    path, settings = write(tmp_path, plane)
    old = saved_in_version_2(plane_result, tmp_path / "old", "moving", path, **settings)
    np.testing.assert_array_equal(old.map_points([[3, 4]]), plane_result.map_points([[3, 4]]))
    np.testing.assert_array_equal(old.warp(), plane_result.warp())
    save_registration(old, tmp_path / "again", Progress(), outputs=False)
    for result in (old, pickle.loads(pickle.dumps(old)), Registration.load(tmp_path / "again")):
        with pytest.raises(InputError, match=f"earlier release.*{cause}.*Register it again"):
            result.warp(path)
    tifffile.imwrite(tmp_path / "alone.tif", plane)
    np.testing.assert_array_equal(old.warp(tmp_path / "alone.tif"), plane_result.warp(plane))


def test_a_plane_that_is_read_as_before_is_warped(plane_scene, plane_result, tmp_path):
    write_image(path := tmp_path / "field.ome.tif", plane_scene.moving)
    old = saved_in_version_2(plane_result, tmp_path / "old", "moving", path)
    np.testing.assert_array_equal(old.warp(path), plane_result.warp(path))


@pytest.mark.parametrize("kind", ["block", "stack"])
def test_a_volume_is_reopened_only_if_it_shows_what_was_matched(request, tmp_path, kind):
    scene, result = (request.getfixturevalue(f"{kind}_{part}") for part in ("scene", "result"))
    if kind == "stack":
        write_image(moving := tmp_path / "stack.ome.tif", scene.moving)
        result = replace(result, moving=replace(result.moving, path=moving))
    write_image(path := tmp_path / "block.ome.tif", scene.fixed)
    old = saved_in_version_2(result, tmp_path / "same", "fixed", path)
    assert reopen_volume(old).fixed.volume.grid == result.fixed.volume.grid
    write_image(path, replace(scene.fixed, data=scene.fixed.data[:, ::-1]))
    with pytest.raises(InputError, match="another picture"):
        reopen_volume(saved_in_version_2(result, tmp_path / "other", "fixed", path))
